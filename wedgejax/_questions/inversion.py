"""Quantiles of any distribution of exits: the search for the time, and that time's derivatives.

A distribution's total is the probability that such an exit happens at all, which may be below 1.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._engine import roots
from wedgejax._jax.rules import Partial, with_derivatives_of
from wedgejax._numerics.floats import spoilt
from wedgejax._numerics.special import exp, log


class Law(NamedTuple):
    """A distribution of exits, as two functions of time."""

    log_probability: Callable[[Array], Array]
    log_density: Callable[[Array], Array]


def log_of_probability(p: Array) -> Array:
    """log(p), with no derivative where 1/p would overflow."""
    is_tiny = p < jnp.finfo(p.dtype).tiny
    return with_derivatives_of(log(lax.stop_gradient(p)), log(jnp.where(is_tiny, 1, p)))


def as_share(log_p: Array, log_total: Array) -> Array:
    """log(p·total), from the two logs; NaN if the total is 0."""
    return spoilt(log_total == -jnp.inf, log_p + log_total)


def _start(log_p: Array, log_total: Array, guess: Array, end: Array) -> roots.Search:
    """The initial state of a search, which is active only where p lies strictly between 0 and the total."""
    wanted = (log_p < log_total) & (log_p > -jnp.inf) & (guess > 0)
    search = roots.start(jnp.minimum(guess, end / 2), jnp.zeros_like(guess), end, wanted)
    return search._replace(seen_high=end < jnp.inf)  # the total is reached by then


@jax.jit
def _advance(search: roots.Search, logs: Sequence[Array], noise: Array) -> roots.Search:
    """The search after one trial, from the logs of p, the total, and the probability and density there."""
    log_p, log_total, reached, log_density = logs
    target, _ = roots.straighten(log_total - log_p)
    value, slope = roots.straighten(log_total - reached)
    slope *= search.trial * exp(log_density - reached) / (log_total - reached)
    residual = jnp.where(abs(reached - log_p) <= noise, 0, value - target)
    return roots.advance(search, residual, slope, roots.sharpness_at(target))


def search(
    law: Law, log_p: Array, end: Array, guess: Callable[[Array], Array], noise: Any, last: Any = jnp.inf
) -> tuple[Array, Array]:
    """The time at which the law reaches p, or NaN if p is not below its total; and the log of that total.

    Args:
        law: The distribution of the exits.
        log_p: The log of p.
        end: A time by which the law has reached its total.
        guess: Maps the log of the total to a starting time for the search.
        noise: The error in the law's log probability. A trial within this of log p counts as the root.
        last: The time at which to read off the total.
    """

    def step(state: tuple[roots.Search, Array]) -> tuple[roots.Search, Array]:
        search, log_total = state
        reached = law.log_probability(search.trial)

        def advance() -> tuple[roots.Search, Array]:
            logs = log_p, log_total, reached, law.log_density(search.trial)
            return _advance(search, logs, noise), log_total

        def begin() -> tuple[roots.Search, Array]:
            return _start(log_p, reached, guess(reached), end), reached

        return lax.cond(search.steps < 0, begin, advance)

    # The loop begins with an extra step, numbered -1, which evaluates the total. Evaluating it outside the
    # loop would compile the law a second time.
    last = jnp.full_like(log_p, last)
    before = roots.start(last, last, last, jnp.ones_like(log_p, bool))._replace(steps=jnp.int32(-1))
    found, log_total = lax.while_loop(lambda state: state[0].goes_on, step, (before, log_p))
    return found.root, log_total


def search_by_calls(law: Law, log_p: Array, end: Array, noise: float) -> tuple[Array, Array]:
    """The results of `search` up to a finite end, by a Python loop over concrete arrays.

    In a `while_loop`, a corridor's law would compile even the methods that it does not need.
    """
    log_total = law.log_probability(end)
    found = _start(log_p, log_total, end, end)
    while jax.device_get(found.goes_on):
        logs = log_p, log_total, law.log_probability(found.trial), law.log_density(found.trial)
        found = _advance(found, logs, noise)
    return found.root, log_total


def as_quantile(law: Callable[..., Law], time: Array, log_p: Array, *parameters: Array) -> Array:
    """A time that is known to be a quantile of law(*parameters), with the derivatives that this implies."""
    slope = Partial(_probability_over_density, law)
    return roots.as_root(Partial(_log_probability, law), time, log_p, *parameters, inverse_slope=slope)


def _log_probability(law: Callable[..., Law], time: Array, *parameters: Array) -> Array:
    return law(*parameters).log_probability(time)


def _probability_over_density(
    law: Callable[..., Law], reached: Array, time: Array, *parameters: Array
) -> Array:
    return over_density(reached, law(*parameters).log_density(time))


def over_density(log_probability: Array, log_density: Array) -> Array:
    """probability/density, from their logs.

    It is 0 where the density is 0, so that a quantile there gets the derivative 0 and not inf.
    """
    return jnp.exp(jnp.where(log_density == -jnp.inf, -jnp.inf, log_probability - log_density))


def rounding_of_total(log_total: Array, by_side: bool) -> Array | int:
    """A bound on the rounding error in the log of one side's total.

    It is 0 for the total of both sides, whose log has relative accuracy.
    """
    return 4 * float(jnp.finfo(log_total.dtype).eps) * (1 - log_total) if by_side else 0


def edges(
    log_p: Array, log_total: Array, end: Array, above: Any, below: Any = 0
) -> list[tuple[Array, Array | float]]:
    """The (condition, quantile) pairs that need no search, in order of precedence.

    If log p is at most `above` over the log of the total, or less than `below` under it, p counts as the
    total, which is reached at `end`. Without this margin, p = 1/2 for one of two symmetric lines would give a
    time that depends only on rounding.
    """
    return [
        (jnp.isnan(log_p) | jnp.isnan(log_total), jnp.nan),
        (log_p == -jnp.inf, 0.0),
        ((log_p > log_total + above) | (log_total == -jnp.inf), jnp.inf),
        ((log_p >= log_total) | (log_total - log_p < below), end),
    ]
