"""By when has a given share of the paths left?"""

from math import inf

import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import Real, Side, forever
from wedgejax._engine import roots
from wedgejax._engine.elementwise import over_batch
from wedgejax._engine.task import Arrays, Program
from wedgejax._formulas import estimate
from wedgejax._formulas.wedge import Lines, standardise
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import first_of
from wedgejax._numerics.special import log
from wedgejax._questions import inversion
from wedgejax._questions.checked import checked
from wedgejax._questions.exit import log_density, log_probability


def _law(by_side: bool, *four: Array) -> inversion.Law:
    """The law of the exits from these four line parameters: through the upper line if `by_side`."""
    return inversion.Law(
        log_probability=lambda t: log_probability(Lines._make([*four, t]), by_side),
        log_density=lambda t: log_density(Lines._make([*four, t]), by_side),
    )


def as_quantile(lines: Lines, log_p: Array, by_side: bool) -> Array:
    """lines.t, which is known to be the quantile for `log_p`, with the derivatives that this implies."""
    return inversion.as_quantile(Partial(_law, by_side), lines.t, log_p, *lines[:4])


def _guess(by_side: bool, four: Arrays, log_share: Array) -> Array:
    """Roughly the time by which the likelier line alone takes this share of all the paths that ever leave."""
    a1, b1, a2, b2 = four

    def for_one_line(a: Array, b: Array) -> Array:
        return jnp.where(b == inf, inf, b / (2 * jnp.maximum(-log_share, 0.25) / b + abs(a)))

    return jnp.minimum(inf if by_side else for_one_line(a1, b1), for_one_line(a2, b2))


def _solve(
    by_side: bool, program: Program, a1: Array, b1: Array, a2: Array, b2: Array, log_p: Array
) -> Arrays:
    """The quantile, and the log of the probability of ever leaving (through the upper line if `by_side`).

    If the lines meet at the time T, the search runs in the variable clock = t/(1 - t/T), which maps [0, T) to
    [0, inf). In that variable, converging lines behave like parallel ones. If they never meet, the clock is
    t.
    """
    four = a1, b1, a2, b2
    meeting = Lines(*four, log_p).meeting_time
    law = _law(by_side, *four)

    def time_at(clock: Array) -> Array:
        return jnp.where(clock < meeting, clock / (1 + clock / meeting), meeting / (1 + meeting / clock))

    def log_probability(clock: Array) -> Array:
        return law.log_probability(jnp.where(clock == inf, inf, time_at(clock)))

    def log_density(clock: Array) -> Array:
        return law.log_density(time_at(clock)) - 2 * log(1 + clock / meeting)

    def guess(log_total: Array) -> Array:
        clock = jnp.where((b1 > 0) & (b2 > 0), _guess(by_side, four, log_p - log_total), 0)
        if by_side or program.is_small:
            return clock
        target = roots.straighten(jnp.maximum(log_total - log_p, estimate.LEAST_SURVIVAL))[0]

        def residual(clock: Array) -> Array:
            reached = log(estimate.exit_probability(Lines(*four, time_at(clock))))
            return roots.straighten(log_total - reached)[0] - target

        # Refining the guess on the cheap model saves a large batch a step or two of the search.
        return roots.improve(clock, residual, slope=1)

    # The log probability has a small absolute error for one side, and a small relative error for both
    # together.
    eps = float(jnp.finfo(log_p.dtype).eps)
    noise = 2 * eps * (int(by_side) - log_p)
    last = meeting * (4 / eps)  # beyond this clock, the time rounds to the meeting time
    on_the_clock = inversion.Law(log_probability, log_density)
    clock, log_total = inversion.search(on_the_clock, log_p, last, guess, noise)
    return time_at(clock), log_total


@checked
def exit_quantile(
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    p: Real,
    *,
    side: Side | None = None,
    conditional: bool = False,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Array:
    """The least time at which `exit_probability` reaches `p`; inf if it never does.

    The other arguments are those of `exit_probability`. A bracketed Newton iteration finds the time, and
    derivatives come from the implicit function theorem. An element that does not converge is NaN.

    Args:
        conditional: Whether `p` is a share of the paths that ever leave through `side`, as a
            quantile–probability plot needs. The result is then NaN if none does.

    Examples:
        >>> print(wedgejax.exit_quantile(0, 1, 0, 1, [0.1, 0.4, 0.6], side="upper").round(3))
        [0.37 1.5   inf]
    """
    lines = standardise(a1, b1, a2, b2, p, x0, drift, sigma).facing(side)  # p holds the place of the time
    four = lines[:4]
    p = jnp.asarray(lines.t)
    by_side = side is not None
    log_p = inversion.log_of_probability(p)
    if conditional:
        log_p = inversion.as_share(log_p, log_probability(lines.until(forever(p.dtype)), by_side))
    time, log_total = over_batch(Partial(_solve, by_side), *four, log_p, results=[float, float])
    rounding = inversion.rounding_of_total(log_total, by_side)
    settled, edge = first_of(
        (lines.starts_outside & (log_total == 0) & ~jnp.isnan(p), 0.0),
        *([((p == 1) & ~jnp.isnan(log_p), lines.meeting_time)] if conditional else []),
        *inversion.edges(log_p, log_total, lines.meeting_time, above=rounding, below=rounding),
    )
    return jnp.where(settled, edge, as_quantile(lines.until(jnp.where(settled, 0, time)), log_p, by_side))
