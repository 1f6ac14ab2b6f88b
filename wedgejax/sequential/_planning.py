"""The bounds that spend given errors, and the drift at which they have a given power."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from wedgejax._arguments import Real, holds_anywhere
from wedgejax._engine.secant import root_and_rest
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import has_nan, spoilt
from wedgejax._numerics.special import log_sum
from wedgejax.sequential import _spending
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, unchecked
from wedgejax.sequential._inputs import checked_plan
from wedgejax.sequential._recursion import UNDERFLOW, Side, Sweep, sweep

MOST_DRIFT = 200
_LIKE_OBRIEN_FLEMING = _spending.lan_demets("obrien-fleming")


class _Kind(NamedTuple):
    sides: int
    has_shape: bool  # whether the upper bounds are a multiple of a given shape, and do not spend
    has_futility: bool
    is_binding: bool


@shielded
def design(
    looks: int | Real,
    alpha: Real = 0.025,
    power: Real = 0.9,
    *,
    sides: int = 1,
    efficacy: Any = _LIKE_OBRIEN_FLEMING,
    futility: Any = None,
    binding: bool = False,
) -> Design:
    """The bounds of a group-sequential trial with these error rates.

    Each bound is found in turn from the error that its look spends. It is differentiable in `alpha`, `power`,
    the looks' information and a spending function's parameter.

    Args:
        looks: A count of equal steps, or rising information in any unit.
        alpha: The type I error, of both sides together.
        power: The chance of an upper stop, at the `drift` that is found.
        sides: With 1, `lower` is -inf or the futility bound, and equals `upper` at the last look. With 2 it
            is `-upper`, and each side spends `alpha`/2.
        efficacy: A spending function `f(fractions, total)`, an array of cumulative errors that ends at
            `alpha`, or `wang_tsiatis`. By default it is `lan_demets("obrien-fleming")`.
        futility: A spending function or an array for the type II error, 1 - `power`.
        binding: Whether `alpha` may count on a stop at each futility bound.

    Returns:
        A `Design`. When traced, it holds NaN if the input is wrong or no design meets it.

    Examples:
        >>> from wedgejax import sequential
        >>> print(sequential.design(3, 0.05, sides=2).upper.round(3))
        [3.71  2.511 1.993]
    """
    if isinstance(sides, bool) or sides not in (1, 2):
        raise ValueError(f"sides must be 1 or 2, not {sides!r}")
    if sides == 2 and futility is not None:
        raise ValueError("futility needs sides=1")
    arrays = checked_plan(looks, alpha=alpha, power=power)
    fractions = arrays["looks"]
    alpha = arrays["alpha"] / sides
    beta = 1 - arrays["power"]
    kind = _Kind(sides, isinstance(efficacy, _spending.WangTsiatis), futility is not None, bool(binding))

    def log_spent(name: str, rule: Any, total: Any) -> Array:
        spending = _spending.checked(name, rule, fractions, total, sides)
        return _spending.log_increments(spending, fractions, total)

    if kind.has_shape:
        upper = efficacy.delta.astype(fractions.dtype)
    else:
        upper = log_spent("efficacy", efficacy, alpha)
    lower = log_spent("futility", futility, beta) if kind.has_futility else fractions  # then it is not read
    result, has_failed = _design(kind, fractions, alpha, beta, upper, lower)
    if holds_anywhere(has_failed):
        raise ValueError("no bounds spend what efficacy and futility ask: leave more for the later looks")
    return result


def fixed_size_drift(alpha: Array, beta: Array) -> Array:
    """The drift at which a test with one look has these errors."""
    return -(ndtri(alpha) + ndtri(beta))


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _design(kind: _Kind, fractions: Array, alpha: Array, beta: Array, *rules: Array) -> tuple[Design, Array]:
    """The design, and whether none was found."""
    fixed = fixed_size_drift(alpha, beta)
    shapes = [fractions.shape, fractions.shape, (), ()]
    *found, drift, miss = as_scalar_code(Partial(_solve, kind), shapes, fractions, alpha, beta, fixed, *rules)
    has_failed = ~(miss < 100 * float(jnp.finfo(miss.dtype).eps) ** 0.7)
    is_wrong = has_failed | has_nan(fractions, alpha, beta, *rules)
    arrays = fractions, *(spoilt(is_wrong, x) for x in (*found, drift, (drift / fixed) ** 2))
    return unchecked(kind.is_binding or not kind.has_futility, arrays), has_failed


def _solve(
    kind: _Kind, fractions: Array, alpha: Array, beta: Array, fixed: Array, efficacy: Array, futility: Array
) -> list[Array]:
    """The lower bounds, the upper, the drift, and the largest relative miss of an error's log.

    `efficacy` and `futility` are the logs of what each look spends. But if the kind `has_shape`, `efficacy`
    is Wang and Tsiatis's delta.
    """
    zero = jnp.zeros_like(alpha)
    absent = jnp.full_like(fractions, -jnp.inf)

    def lower_side(drift: Array, has_futility: bool = kind.has_futility) -> Side:
        if has_futility:
            return Side(drift, log_spent=futility)
        return Side(drift) if kind.sides == 2 else Side(drift, absent)

    def spending_alpha(lower: Side) -> Sweep:
        """The trial with this lower side, whose upper bounds spend alpha without drift."""
        if not kind.has_shape:
            return sweep(fractions, lower, Side(zero, log_spent=efficacy), closes=True)
        shape = fractions ** (efficacy - 0.5)
        shape /= jax.lax.stop_gradient(shape.min())

        def unspent_alpha(least: Array) -> tuple[Array, Sweep]:
            found = sweep(fractions, lower, Side(zero, least * shape), closes=True)
            return jnp.log(alpha) - log_sum(found.log_upper), found

        guess = jnp.sqrt(-1.2 * jnp.log(alpha))
        return root_and_rest(unspent_alpha, guess, guess, -UNDERFLOW * (kind.sides == 1), UNDERFLOW)[1]

    # Unless futility binds, the upper bounds do not depend on the drift, and are found once.
    is_coupled = kind.has_futility and kind.is_binding
    free = None if is_coupled else spending_alpha(lower_side(zero, has_futility=False))

    def unspent_beta(drift: Array) -> tuple[Array, Sweep]:
        if free is None:
            found = spending_alpha(lower_side(drift))
        else:
            found = sweep(fractions, lower_side(drift), Side(drift, free.upper), closes=True)
            found = found._replace(log_upper=free.log_upper)
        return jnp.log(beta) - log_sum(found.log_lower), found

    drift, final = root_and_rest(unspent_beta, 1.05 * fixed, jnp.sqrt(-jnp.log(beta)), 0, MOST_DRIFT)

    # A search that has no root ends at a limit, so each log error is set against what was asked.
    pairs = [(log_sum(final.log_lower), jnp.log(beta))]
    if kind.has_shape:
        pairs.append((log_sum(final.log_upper), jnp.log(alpha)))
    else:
        pairs.append((final.log_upper, efficacy))
    if kind.has_futility:
        pairs.append((final.log_lower[:-1], futility[:-1]))
    misses = [_largest_miss(spent, asked) for spent, asked in jax.lax.stop_gradient(pairs)]
    lower = -final.upper if kind.sides == 2 else final.lower
    return [lower, final.upper, drift, jnp.stack(misses).max()]


def _largest_miss(logs: Array, targets: Array) -> Array:
    """The largest miss of some log probabilities, relative to the size of their targets. Both may be -inf."""
    return jnp.where(logs == targets, 0, abs(logs - targets) / (1 - targets)).max(initial=0)
