"""Where the surviving paths are: a sum of Gaussian packets. The arguments are as in `_times`."""

from collections.abc import Callable
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._numerics.floats import floored
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._packets import (
    carried,
    gathered,
    graded_rule,
    normal_density,
    normal_tail,
    over_panels,
    positive,
)
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Solution, earliest
from wedgejax.curved._sharing import over_variability
from wedgejax.curved._times import as_probability, densities, has_ended, locate, panel_of, tail_of

# The density near a boundary depends on packets that left it very recently, so this rule is more finely
# graded than the equation's.
_PACKETS, _GRADING = 72, 8


def _cut(solution: Solution, row: Array, index: Array, t: Array) -> tuple[Panel, Array]:
    """The part of a panel before t, and the series on it of two bounds, two rates and two densities."""
    bounds, drift, noise = solution.curves
    rates = jnp.stack([drift[row, index], noise[row, index]])
    if solution.shared is not None:
        rates = rates.at[0, 0].add(solution.shared.drifts)
    series = jnp.concatenate([bounds[row, :, index], rates, densities(solution, row, index)])
    panel = panel_of(solution, row, index)
    s = panel.coordinate(jnp.where(t > panel.start, t, inf))
    values = polynomials.at(series[:, None], s * polynomials.NODES.astype(t.dtype))
    return panel._replace(end=panel.time(s), growth=s * panel.growth), polynomials.through(values)


def _over_packets(solution: Solution, row: Array, t: Array, share: Callable[[Array, Array], Array]) -> Array:
    """The sum of mass·share(mean, variance) over the packets at the time t, which is positive."""
    if (shared := solution.shared) is not None and shared.sv is not None:

        def of_drift(drift: Array) -> Array:
            return _over_packets(
                solution._replace(shared=shared._replace(drifts=drift, sv=None)), row, t, share
            )

        return over_variability(solution, row, locate(solution, row, t)[0], of_drift)
    rule, setting = graded_rule(_PACKETS, _GRADING), jax.tree.map(lambda x: x[row], solution.setting)
    fine, sources, weights = (x.astype(t.dtype) for x in (1 - rule.fine, 1 - rule.back, rule.weights))
    leak, one = setting.leak, jnp.ones_like(t)

    # What each panel adds to a packet's mean and to its variance, with the last panel cut off at t.
    last, _ = locate(solution, row, t)
    panel, series = _cut(solution, row, last, t)
    own = over_panels(leak, panel, panel.paced(series[2:4]))
    rates = jnp.stack(solution.curves[1:], 1)
    totals = jax.vmap(lambda k, x, y: over_panels(k, x, x.paced(y)))(
        solution.setting.leak, solution.panels, rates
    )
    totals = totals[row]
    if solution.shared is not None:
        panels, unit = Panel(*(x[row] for x in solution.panels)), jnp.zeros_like(rates[0]).at[0, :, 0].set(1)
        totals += solution.shared.drifts * over_panels(leak, panels, panels.paced(unit))
    is_last = np.arange(totals.shape[-1], dtype=np.int32) == last
    totals, ends = (
        jnp.where(is_last, own[:, None], totals),
        jnp.where(is_last, t, solution.panels.end[row]),
    )

    def of_panel(index: Array) -> Array:
        panel, series = _cut(solution, row, index, t)
        (kept,), ((moved,), (spread,)) = carried(leak, ends, totals, index[None], last + 1)
        drift, noise = polynomials.at_constants(series[2:4], 1 - rule.fine) * panel.pace(fine)
        at_sources = polynomials.at_constants(series, 1 - rule.back)
        means = at_sources[:2] * jnp.exp(-leak * panel.elapsed(one, rule.back.astype(t.dtype)))
        means = moved + kept * (means + gathered(rule, panel, one, drift, leak)[:-1])
        variances = spread + kept**2 * gathered(rule, panel, one, positive(noise), 2 * leak)[:-1]
        masses = jnp.where(index <= last, at_sources[4:] * panel.pace(sources) * weights, 0)
        return (masses * share(means, variances)).sum()

    _, ((moved,), (spread,)) = carried(leak, ends, totals, jnp.array([-1], np.int32), last + 1)
    free = (setting.weights * share(setting.starts * jnp.exp(-leak * t) + moved, spread)).sum()
    return free - sum_over(of_panel, solution.used.max(initial=1))


def _at_time(solution: Solution, row: Array, t: Array) -> tuple[Array, Array, Array, Array]:
    """A time at which it is safe to evaluate; a factor on the paths there; and the two boundaries there.

    The time is t if that lies within the panels. Otherwise it is their end, and the factor is 0 unless t lies
    in the law's tail.
    """
    end = lax.stop_gradient(solution.panels.end[row, -1])
    has_paths = (t > earliest(end)) & ~has_ended(solution, row, t)
    time, factor = jnp.where(has_paths, t, end), has_paths.astype(t.dtype)
    if tail := tail_of(solution, row):
        time, factor = jnp.where(t > tail.start, end, time), factor * tail.staying(t)
    index, s = locate(solution, row, time)
    bounds = polynomials.at(solution.curves.bounds[row, :, index], s)
    lower, upper = jnp.where(solution.setting.is_present[row], bounds, np.array([-inf, inf], t.dtype))
    return time, factor, lower, upper


def density(solution: Solution, row: Array, t: Array, x: Array) -> Array:
    time, factor, lower, upper = _at_time(solution, row, t)
    is_inside = (lower < x) & (x < upper)
    x = jnp.where(is_inside, x, 0)
    value = _over_packets(solution, row, time, lambda mean, variance: normal_density(x - mean, variance))
    return jnp.where(is_inside, factor * floored(value, 0), 0)


def probability(solution: Solution, row: Array, t: Array, low: Array, high: Array) -> Array:
    time, factor, lower, upper = _at_time(solution, row, t)

    def above(x: Array, mean: Array, variance: Array) -> Array:
        """The share of a packet above x. No path survives beyond a boundary, so an x there counts as ±inf."""
        is_inside = (lower < x) & (x < upper)
        tail = normal_tail(jnp.where(is_inside, x, 0) - mean, variance)
        return jnp.where(is_inside, tail, jnp.where(x < upper, 1, 0).astype(tail.dtype))

    value = _over_packets(solution, row, time, lambda *packets: above(low, *packets) - above(high, *packets))
    starts = solution.setting.starts[row]
    at_first = jnp.where((low < starts) & (starts <= high), solution.setting.weights[row], 0).sum()
    return as_probability(jnp.where(t < time, at_first, factor * value))
