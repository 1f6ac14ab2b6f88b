"""The questions of `wedgejax`, asked of piecewise-linear boundaries."""

from math import inf

from jax import Array

from wedgejax._arguments import Real, Side
from wedgejax.piecewise._inputs import Monitoring, is_continuous
from wedgejax.piecewise._quantities.base import Question
from wedgejax.piecewise._quantities.density import EXIT_DENSITY, POSITION_DENSITY
from wedgejax.piecewise._quantities.exits import EXIT_PROBABILITY, WINDOW
from wedgejax.piecewise._quantities.position import POSITION_PROBABILITY
from wedgejax.piecewise._quantities.survival import SURVIVAL
from wedgejax.piecewise._solve import solve


def _exits(monitoring: Monitoring, after: Real | None) -> Question:
    """The question for an exit probability. Only continuous monitoring needs a new knot at `after`."""
    return WINDOW if is_continuous(monitoring) and after is not None else EXIT_PROBABILITY


def _exit_density(monitoring: Monitoring) -> Question:
    """The question for an exit density, or an error if there are only looks."""
    if not is_continuous(monitoring):
        raise ValueError('with monitoring="discrete" exits have no density: use exit_probability')
    return EXIT_DENSITY


def survival(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    r"""$P(\tau > t)$ between two boundaries that are straight from knot to knot.

    The last axis of `times`, `lower`, `upper`, `drift` and `segment_sigma` runs along the boundaries. Their
    other axes broadcast with `t`, `x0` and `sigma`, and the knots are passed once for all times asked.

    Args:
        times: The times of the knots, in order from 0. A repeated time is a jump, and counts by that time.
            Times that are within four roundings count as one, here and in `t`.
        lower: The position of the lower boundary at each knot, usually negative, or one number for all.
            It is absent from each segment that has -inf at an end.
        upper: The same for the upper boundary, with inf for absent. The two may meet.
        t: Times up to the last knot, which is the default.
        x0: Where the path starts.
        drift: One drift, or one for each segment.
        sigma: The standard deviation after one unit of time. An array is a batch.
        segment_sigma: One volatility for each segment. It multiplies `sigma`.
        monitoring: With `"discrete"` the path is checked at the knots only, which are then its looks.
        panels: The most panels that the general method may use at a knot. It is never less than 64, and
            concrete input doubles it as needed, up to 256.

    Returns:
        The probability, to about 1e-10 in float64.

    Raises:
        ValueError: If there are too few `panels`, the times are out of order or more than 50,000,
            or `t` is past the last knot. When traced, the result is NaN.

    Examples:
        >>> times, upper = [0, 0.5, 1], jnp.array([1.5, 1.0, 1.2])
        >>> print(f"{wedgejax.piecewise.survival(times, -upper, upper):.6f}")
        0.474376
    """
    return solve(SURVIVAL, False, **locals())


def log_survival(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The log of `survival`, which stays finite and accurate where that underflows."""
    return solve(SURVIVAL, True, **locals())


def exit_probability(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    side: Side | None = None,
    after: Real | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    r"""$P(\tau \le t)$, with the arguments of `survival` and `side` and `after` as for a wedge.

    It is summed directly, so a small one keeps its relative accuracy. Paths that a jump cuts off count for
    the boundary that jumped.
    """
    return solve(_exits(monitoring, after), False, **locals())


def log_exit_probability(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    side: Side | None = None,
    after: Real | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The log of `exit_probability`."""
    return solve(_exits(monitoring, after), True, **locals())


def exit_density(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The derivative of `exit_probability` in `t`; at a knot, from the left. It leaves out exits at jumps."""
    return solve(_exit_density(monitoring), False, **locals())


def log_exit_density(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The log of `exit_density`."""
    return solve(_exit_density(monitoring), True, **locals())


def position_density(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    x: Real | None = None,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    r"""The density of $X(t)$ at `x` on the paths with $\tau > t$, with the arguments of `survival`.

    `x` is required. It comes after `t`, as in `wedgejax.position_density`.
    """
    return solve(POSITION_DENSITY, False, **locals())


def log_position_density(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    x: Real | None = None,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The log of `position_density`."""
    return solve(POSITION_DENSITY, True, **locals())


def position_probability(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    low: Real = -inf,
    high: Real = inf,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    r"""$P(\tau > t$ and $\text{low} < X(t) \le \text{high})$, with the arguments of `survival`."""
    return solve(POSITION_PROBABILITY, False, **locals())


def log_position_probability(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    low: Real = -inf,
    high: Real = inf,
    *,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The log of `position_probability`."""
    return solve(POSITION_PROBABILITY, True, **locals())
