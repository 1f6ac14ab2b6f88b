"""Where the surviving paths are: a sum of Gaussian packets. The arguments are as in `_times`."""

import functools
from collections.abc import Callable
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import floored
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._packets import gathered, graded_rule, normal_density, normal_tail, positive
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Curves, Solution, earliest
from wedgejax.curved._times import as_probability, has_ended, locate

# The density near a boundary depends on packets that left it very recently, so this rule is more finely
# graded than the equation's.
_PACKETS, _GRADING = 72, 8


def _cut(panel: Panel, series: Array, t: Array) -> tuple[Panel, Array]:
    """The part of a panel before t, and the series on that part. A panel that starts later stays whole."""
    s = panel.coordinate(jnp.where(t > panel.start, t, inf))
    values = polynomials.at(series[:, None], s * polynomials.NODES.astype(t.dtype))
    return panel._replace(end=panel.time(s), growth=s * panel.growth), polynomials.through(values)


def _over_packets(law: Solution, t: Array, share: Callable[[Array, Array], Array]) -> Array:
    """The sum of mass·share(mean, variance) over the packets at the time t, which is positive."""
    rule, leak = graded_rule(_PACKETS, _GRADING), law.setting.leak
    fine, sources, weights = (x.astype(t.dtype) for x in (1 - rule.fine, 1 - rule.back, rule.weights))

    def total(masses: Array, means: Array, variances: Array) -> Array:
        return (masses * share(means, variances)).sum()

    def add_panel(state: tuple[Array, ...], step: tuple[Panel, Array]) -> tuple[tuple[Array, ...], None]:
        """Add one panel's packets, going backwards in time.

        The state is the sum so far, and three numbers that carry a packet from the panel's end to t: the
        factor by which the leak scales its mean, the shift of that mean, and the variance gained.
        """
        so_far, kept, moved, spread = state
        panel, series = _cut(*step, t)
        one = jnp.ones_like(t)
        drift, noise = polynomials.at_constants(series[2:4], 1 - rule.fine) * panel.pace(fine)
        ages = jnp.append(panel.elapsed(one, rule.back.astype(t.dtype)), panel.length)
        kept_since = kept * jnp.exp(-leak * ages)
        moved_since = moved + kept * gathered(rule, panel, one, drift, leak)
        spread_since = spread + kept**2 * gathered(rule, panel, one, positive(noise), 2 * leak)

        at_sources = polynomials.at_constants(series, 1 - rule.back)
        means = at_sources[:2] * kept_since[:-1] + moved_since[:-1]
        so_far -= total(at_sources[4:] * panel.pace(sources) * weights, means, spread_since[:-1])
        earlier = so_far, kept_since[-1], moved_since[-1], spread_since[-1]
        return jax.tree.map(functools.partial(jnp.where, t > panel.start), earlier, state), None

    curves: Curves = law.curves
    series = jnp.concatenate([curves.bounds, curves.drift[None], curves.noise[None], law.density]).swapaxes(
        0, 1
    )
    zero = jnp.zeros_like(t)
    step = jax.checkpoint(add_panel, prevent_cse=False)
    so_far, kept, moved, spread = lax.scan(
        step, (zero, zero + 1, zero, zero), (law.panels, series), reverse=True
    )[0]
    return so_far + total(law.setting.weights, law.setting.starts * kept + moved, spread)


def _at_time(solution: Solution, row: Array, t: Array) -> tuple[Solution, Array, Array, Array]:
    """The law in a row, a time at which it is safe to evaluate, and the two boundaries at that time.

    The time is t, unless the paths have not yet spread or none are left. Then it is the last panel's end.
    """
    law = jax.tree.map(lambda x: x[row], solution)
    end = lax.stop_gradient(law.panels.end[-1])
    time = jnp.where((t > earliest(end)) & ~has_ended(solution, row, t), t, end)
    index, s = locate(solution, row, time)
    bounds = polynomials.at(law.curves.bounds[:, index], s)
    lower, upper = jnp.where(law.setting.is_present, bounds, np.array([-inf, inf], t.dtype))
    return law, time, lower, upper


def density(solution: Solution, row: Array, t: Array, x: Array) -> Array:
    law, time, lower, upper = _at_time(solution, row, t)
    is_inside = (time == t) & (lower < x) & (x < upper)
    x = jnp.where(is_inside, x, 0)
    value = _over_packets(law, time, lambda mean, variance: normal_density(x - mean, variance))
    return jnp.where(is_inside, floored(value, 0), 0)


def probability(solution: Solution, row: Array, t: Array, low: Array, high: Array) -> Array:
    law, time, lower, upper = _at_time(solution, row, t)

    def above(x: Array, mean: Array, variance: Array) -> Array:
        """The share of a packet above x. No path survives beyond a boundary, so an x there counts as ±inf."""
        is_inside = (lower < x) & (x < upper)
        tail = normal_tail(jnp.where(is_inside, x, 0) - mean, variance)
        return jnp.where(is_inside, tail, jnp.where(x < upper, 1, 0).astype(tail.dtype))

    value = _over_packets(law, time, lambda *packets: above(low, *packets) - above(high, *packets))
    starts = law.setting.starts
    at_first = jnp.where((low < starts) & (starts <= high), law.setting.weights, 0).sum()
    return jnp.where(has_ended(solution, row, t), 0, as_probability(jnp.where(time == t, value, at_first)))
