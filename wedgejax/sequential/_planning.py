"""The bounds that spend given errors, and the drift at which they have a given power."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from wedgejax._arguments import Real, is_hidden
from wedgejax._engine.secant import root_and_rest
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import has_nan, spoilt
from wedgejax._numerics.special import log_sum
from wedgejax.sequential import _rules, _spending
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._design import Design, unchecked
from wedgejax.sequential._inputs import check_sides, checked_plan
from wedgejax.sequential._recursion import UNDERFLOW, Side, Sweep, sweep
from wedgejax.sequential._table import room_for

MOST_DRIFT = 200

_FORMS = {_spending.WangTsiatis: "shape", _spending.ZBounds: "z"}


class Kind(NamedTuple):
    """The static options of a design. Each combination compiles its own program."""

    room: int  # the most pieces in a table, from `room_for`
    sides: int
    efficacy: str  # "spent", "shape" or "z": what `_rules.per_look` gives
    futility: str | None  # "spent", "z", or None for no such bounds
    is_binding: bool

    @classmethod
    def of(cls, fractions: Any, sides: int, efficacy: Any, futility: Any, binding: bool) -> "Kind":
        lower = None if futility is None else _FORMS.get(type(futility), "spent")
        upper = _FORMS.get(type(efficacy), "spent")
        return cls(room_for(fractions), int(sides), upper, lower, bool(binding) or futility is None)


@shielded
def design(
    looks: int | Real,
    alpha: Real = 0.025,
    power: Real = 0.9,
    *,
    sides: int = 1,
    efficacy: Any = _spending.DEFAULT,
    futility: Any = None,
    binding: bool = False,
) -> Design:
    """The bounds of a group-sequential trial with these error rates.

    Each bound is found in turn from the error that its look spends. It is differentiable in `alpha`, `power`,
    the looks' information and a spending function's parameter.

    Args:
        looks: A count of equal steps, or rising information in any unit. The last look is the end of the
            trial, so for one that is under way use `monitor`.
        alpha: The type I error, of both sides together.
        power: The chance of an upper stop, at the `drift` that is found.
        sides: With 1, `lower` is -inf or the futility bound, and equals `upper` at the last look. With 2 it
            is `-upper`, and each side spends `alpha`/2.
        efficacy: A spending function `f(fractions, total)`, an array of cumulative errors that ends at
            `alpha`, `wang_tsiatis` or `z_bounds`. By default it is `lan_demets("obrien-fleming")`.
        futility: A spending function or an array for the type II error, 1 - `power`; or `z_bounds`.
        binding: Whether `alpha` may count on a stop at each futility bound.

    Returns:
        A `Design`. When traced, it holds NaN if the input is wrong or no design meets it.

    Examples:
        >>> from wedgejax import sequential
        >>> print(sequential.design(3, 0.05, sides=2).upper.round(3))
        [3.71  2.511 1.993]
    """
    arrays = checked_plan(looks, "looks", alpha=alpha, power=power)
    return planned_design(arrays, sides, efficacy, futility, binding)


def planned_design(arrays: dict[str, Any], sides: int, efficacy: Any, futility: Any, binding: bool) -> Design:
    """`design`, from the result of `checked_plan`."""
    check_sides(sides)
    if sides == 2 and futility is not None:
        raise ValueError(
            "futility needs sides=1. Design one side with half of alpha, and use -upper as a bound for harm"
        )
    fractions, alpha, beta = arrays["looks"], arrays["alpha"] / sides, 1 - arrays["power"]

    def per_look(name: str, rule: Any, total: Any) -> Array:
        return _rules.per_look(_rules.checked(name, rule, fractions, total, sides), fractions, total)

    upper = per_look("efficacy", efficacy, alpha)
    lower = upper if futility is None else per_look("futility", futility, beta)  # with None it is not read
    kind = Kind.of(fractions, sides, efficacy, futility, binding)
    return design_at(kind, fractions, alpha, beta, None, upper, lower)


def design_at(kind: Kind, fractions: Any, alpha: Any, beta: Any, drift: Any, *rules: Array) -> Design:
    """The design at this drift. With None, the drift is solved for so that the type II error is `beta`.

    If no bounds spend the errors that are asked for, it raises an error, or gives NaN when traced.
    """
    result, miss = _design(kind, fractions, alpha, beta, drift, *rules)
    if is_hidden(miss) or miss < _tolerance(miss):
        return result
    if miss != miss:
        raise ValueError(
            "the bounds cannot be computed, because some looks are too close together for such extreme z"
            " bounds. Space the earliest looks further apart, or choose an efficacy that spends more at them"
        )
    advice = ["spend less at the early looks"] * ("spent" in (kind.efficacy, kind.futility))
    advice += ["raise the z_bounds for efficacy, which must spend less than alpha"] * (kind.efficacy == "z")
    advice += ["lower the z_bounds for futility, which must stay below those for efficacy"] * (
        kind.futility == "z"
    )
    raise ValueError(
        "no bounds satisfy efficacy and futility at this alpha and power: "
        f"{', or '.join(advice or ['ask for less power'])}"
    )


def _tolerance(like: Array) -> float:
    return 100 * float(jnp.finfo(like.dtype).eps) ** 0.7


def fixed_size_drift(alpha: Array, beta: Array) -> Array:
    """The drift at which a test with one look has these errors."""
    return -(ndtri(alpha) + ndtri(beta))


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _design(
    kind: Kind, fractions: Array, alpha: Array, beta: Array, drift: Array | None, *rules: Array
) -> tuple[Design, Array]:
    """The design, and the `_largest_miss` between the errors that it spends and those asked for."""
    fixed = fixed_size_drift(alpha, beta)
    inputs = fractions, alpha, beta, 1.05 * fixed if drift is None else drift, *rules
    shapes = [fractions.shape, fractions.shape, (), ()]
    *found, drift, miss = as_scalar_code(Partial(_solve, kind, drift is None), shapes, *inputs)
    is_wrong = ~(miss < _tolerance(miss)) | has_nan(*inputs)
    arrays = fractions, *(spoilt(is_wrong, x) for x in (*found, drift, (drift / fixed) ** 2))
    return unchecked((kind.is_binding, None), arrays), miss


def _solve(kind: Kind, finds_drift: bool, *arrays: Array) -> list[Array]:
    """The lower bounds, the upper bounds, the drift, and the `_largest_miss` of the errors spent.

    `efficacy` and `futility` come from `_rules.per_look`. With `finds_drift`, the given drift is only the
    starting guess of a search.
    """
    fractions, alpha, beta, given_drift, efficacy, futility = arrays
    zero = jnp.zeros_like(alpha)
    is_last = fractions == fractions[-1]
    follow = functools.partial(sweep, kind.room, fractions, closes=True)

    def lower_side(drift: Array, form: str | None = kind.futility) -> Side:
        if form is not None:
            return Side(drift, futility) if form == "z" else Side(drift, log_spent=futility)
        return Side(drift) if kind.sides == 2 else Side(drift, jnp.full_like(fractions, -jnp.inf))

    def spending_alpha(lower: Side) -> Sweep:
        """The trial with this lower side, whose upper bounds spend alpha without drift."""
        if kind.efficacy == "spent":
            return follow(lower, Side(zero, log_spent=efficacy))

        def unspent_alpha(z: Array) -> tuple[Array, Sweep]:
            """log(alpha / the type I error), and the sweep, for one value of the free bound z.

            For a Wang–Tsiatis shape z is the smallest upper bound. For `z_bounds` it is the last one.
            """
            found = follow(
                lower,
                Side(zero, z * efficacy if kind.efficacy == "shape" else jnp.where(is_last, z, efficacy)),
            )
            return jnp.log(alpha) - log_sum(found.log_upper), found

        guess = jnp.sqrt(-1.2 * jnp.log(alpha))
        return root_and_rest(unspent_alpha, guess, guess, -UNDERFLOW * (kind.sides == 1), UNDERFLOW)[1]

    # The upper bounds depend on the drift only if futility is binding and comes from beta spending. In every
    # other case they are found once, outside the search for the drift.
    is_coupled = kind.futility == "spent" and kind.is_binding
    free = (
        None if is_coupled else spending_alpha(lower_side(zero, kind.futility if kind.is_binding else None))
    )

    def unspent_beta(drift: Array) -> tuple[Array, Sweep]:
        if free is None:
            found = spending_alpha(lower_side(drift))
        else:
            found = follow(lower_side(drift), Side(drift, free.upper))._replace(log_upper=free.log_upper)
        return jnp.log(beta) - log_sum(found.log_lower), found

    # A search without a root ends at one of its limits and reports no failure. So each error that was spent
    # is compared, in logs, with the error that was asked for.
    if finds_drift:
        drift, final = root_and_rest(unspent_beta, given_drift, jnp.sqrt(-jnp.log(beta)), 0, MOST_DRIFT)
        pairs = [(log_sum(final.log_lower), jnp.log(beta))]
        is_spent = kind.efficacy == "spent"
        pairs.append((final.log_upper, efficacy) if is_spent else (log_sum(final.log_upper), jnp.log(alpha)))
        if kind.futility == "spent":
            pairs.append((final.log_lower[:-1], futility[:-1]))
        elif kind.futility == "z":  # a futility bound that `sweep` lowered to the upper bound is a miss
            pairs.append((jnp.where(final.lower < futility, -1, zero)[:-1], zero))
    else:
        # After a look that came later than planned, binding futility can leave less probability of continuing
        # than there is alpha to spend. All the remaining paths then reject: both bounds become -inf.
        drift, final = given_drift, unspent_beta(given_drift)[1]
        is_short = (final.upper < 1 - UNDERFLOW) & (final.log_upper < efficacy)
        is_short |= is_last & (is_short & is_last).any()
        lower, upper = (jnp.where(is_short, -jnp.inf, x) for x in final[:2])
        final = final._replace(lower=lower, upper=upper)
        pairs = [(jnp.where(is_short, efficacy, final.log_upper), efficacy)]
    misses = [_largest_miss(spent, asked) for spent, asked in jax.lax.stop_gradient(pairs)]
    lower = -final.upper if kind.sides == 2 else final.lower
    return [lower, final.upper, drift, jnp.stack(misses).max()]


def _largest_miss(logs: Array, targets: Array) -> Array:
    """The largest |log - target|/(1 + |target|) of some log probabilities; 0 where both are -inf."""
    return jnp.where(logs == targets, 0, abs(logs - targets) / (1 - targets)).max(initial=0)
