"""An estimate of the largest error of any probability, from the solution itself, and where it arises."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._numerics.floats import row_of
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Equation
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import FAR, SAMPLES, Curves, Setting, even_times, where_present
from wedgejax.curved._times import in_each_panel

_MOST_WORK = 10  # the work per panel at which a feature that the survey saw could fall between the nodes


class Checks(NamedTuple):
    """What is known of the problem besides its series. All but the first two are scalars."""

    first_errors: Array  # (2,): of the mean drift and the mean noise over the first panel
    probe_misses: Array  # (panel,): as in `_probe`
    work: Array  # the survey's total
    has_nan: Array  # whether traced input was bad
    span: Array
    tolerance: Array


class Errors(NamedTuple):
    by_panel: Array  # (panel,)
    total: Array  # ()
    of_slopes: Array  # (panel,): the probe's misses as errors. They ask for panels, but are not in the total
    is_cut_short: Array  # (): whether the survey was wrong to think that no paths outlast the panels


class Measures(NamedTuple):
    """What the estimate needs of the series: of two bounds, the drift, the noise and two densities."""

    levels: Array  # (6, panel): the first term
    ends: Array  # (6, panel, 2): the values at the start and at the end
    tails: Array  # (6, panel): the size of the last terms
    misses: Array  # (4, panel): the sum of the misses at the `even_times`, which shows a bump between nodes
    exits: Array  # (side, panel): the probability of an exit in each
    misplaced: Array  # (panel, side): as in `_equation`
    beyond: Array  # (panel, side): the same for the free paths


def misses(series: Array, values: Array, panels: Panel, used: Array, span: Array) -> Array:
    """For each row of series and each panel, the sum of its misses of these values at the `even_times`."""
    times = even_times(span)
    index, own = panels.holding(times, used)
    found = polynomials.by_recurrence(series[:, index], own.coordinate(times))
    # Rounding is not a miss. That of a time matters where a curve is steep.
    slopes = 2 * abs(series[..., 1::2].sum(-1)) / panels.length
    rounding = 16 * jnp.finfo(span.dtype).eps * (abs(values) + slopes[:, index] * times)
    excess = jnp.where(times < panels.end[-1], jnp.maximum(abs(found - values) - rounding, 0), 0)
    return jnp.zeros_like(series[..., 0]).at[:, index].add(excess)


def of_slopes(alive: Array, probe_misses: Array) -> Array:
    """The probe's misses as errors, if this share of the paths is alive at the start of each panel."""
    return alive * probe_misses * (0.3 if alive.dtype == np.float64 else 3)


def measure(equation: Equation, density: Array, samples: Curves | None, span: Array) -> tuple[Array, ...]:
    """The first five of the `Measures`."""
    _, panels, count, curves = equation
    series = jnp.concatenate([curves.bounds, curves.drift[None], curves.noise[None], density])
    ends = polynomials.at_constants(series, np.array([0, 1]))
    missed = jnp.zeros_like(series[:4, :, 0])
    if samples is not None:
        missed = misses(series[:4], jnp.vstack(samples), panels, count, span)
    return series[..., 0], ends, polynomials.tail(series), missed, in_each_panel(panels, density)


def _misfits(found: Measures, panels: Panel, count: Array) -> Array:
    """An estimate of the error of each series.

    A kink between the last node and a panel's end does not affect the last coefficients. It shows only as a
    mismatch with the next panel's series. A boundary must match even at a break. The first series of the
    drift and the noise need only have the right integral.
    """
    kinds, rank = np.arange(6)[:, None], np.arange(1, len(panels.end), dtype=np.int32)
    is_seam = ((panels.root[1:] > 0) & ~((kinds // 2 == 1) & (rank == 1)) | (kinds < 2)) & (rank < count)
    steps = jnp.where(is_seam, abs(found.ends[:, 1:, 0] - found.ends[:, :-1, 1]), 0)
    return found.tails + polynomials.NODES[0].item() * (
        jnp.pad(steps, [(0, 0), (1, 0)]) + jnp.pad(steps, [(0, 0), (0, 1)])
    )


def _of_series(
    setting: Setting, panels: Panel, found: Measures, misfits: Array, alive: Array, checks: Checks
) -> Array:
    """The error that the series of each panel cause, if this share of the paths is alive at its start."""
    # `room` is the squared length against which errors in the drift and the noise are measured: the variance
    # so far, plus a term for the starting gap, since paths far from a boundary are insensitive to them.
    variances = abs(found.levels[3]) * panels.length
    centre = setting.starts.min() / 2 + setting.starts.max() / 2
    gaps = jnp.maximum(abs(found.levels[:2] - centre) - (setting.starts.max() - centre), 0)
    gaps = where_present(setting.is_present, gaps, jnp.inf)
    room = variances.cumsum() + (jnp.nan_to_num(gaps[:, 0].min(), posinf=0) / FAR) ** 2

    exits, step = abs(found.exits), checks.span / SAMPLES
    first = checks.first_errors + misfits[2:4, 0] * jnp.minimum(10 * exits[:, 0].sum(), 1)
    rates = jnp.where(np.arange(len(alive)) == 0, first[:, None], misfits[2:4]) * panels.length
    drift, noise = jnp.maximum(rates, 0.3 * step * found.misses[2:])
    bounds = jnp.maximum(misfits[:2], found.misses[:2] * jnp.minimum(step / panels.length, 1))
    # A boundary may also dip towards paths that its series keeps far from.
    dips = jnp.minimum(found.misses[:2] / (jnp.sqrt(room) + gaps / FAR), 1) ** 3
    # The density counts for more in float32, whose tolerance leaves its own values less margin.
    of_density = 0.2 if step.dtype == np.float64 else 0.5
    return (
        16 * (bounds * exits).sum(0) / jnp.sqrt(variances)
        + alive * (0.6 * (drift / jnp.sqrt(room) + noise / room) + dips.sum(0))
        + of_density * misfits[4:].sum(0) * panels.length
    )


def estimate(
    setting: Setting, panels: Panel, count: Array, found: Measures, checks: Checks
) -> tuple[Errors, Array]:
    """The errors, and whether the law has a tail."""
    rank, last = np.arange(len(panels.start), dtype=np.int32), count - 1
    left = setting.weights.sum() - found.exits.sum(0).cumsum()
    misfits = _misfits(found, panels, count)
    alive = abs(left + found.exits.sum(0))
    by_panel = _of_series(setting, panels, found, misfits, alive, checks)
    # Half of the paths that a solution has wrongly kept lie beyond the boundary, and fewer after a long leak.
    misplaced = abs(found.misplaced).max(1)
    residuals = misplaced * jnp.clip(setting.leak * panels.end / 8, 2, 10)
    rounding = 16 * float(jnp.finfo(left.dtype).eps)
    unseen = jnp.minimum(checks.work / count.astype(left.dtype) / _MOST_WORK, 1) ** polynomials.TERMS
    by_panel = jnp.where(rank < count, by_panel + unseen, 0)
    total = by_panel.sum() + residuals.max() + rounding

    # The rate of a tail needs the last density with relative accuracy, however small that is.
    density = row_of(found.ends[4:, :, 1].sum(0), last)
    has_tail = (setting.horizon == jnp.inf) & (panels.end[-1] == checks.span) & (left[-1] > total)
    relative = row_of(misfits[4:].sum(0), last) / abs(density) + row_of(misplaced / found.beyond.sum(1), last)
    of_tail = jnp.where(has_tail & (density != 0), left[-1] * relative, 0)
    dropped = jnp.where((panels.end[-1] < setting.horizon) & ~has_tail, abs(left[-1]), 0)

    by_panel += jnp.maximum(residuals - jnp.pad(residuals[:-1], (1, 0)), 0) + jnp.where(
        rank == last, of_tail, 0
    )
    is_cut_short = (panels.end[-1] < checks.span) & (dropped > 4 * total)
    return Errors(
        by_panel, total + of_tail + dropped, of_slopes(alive, checks.probe_misses), is_cut_short
    ), has_tail
