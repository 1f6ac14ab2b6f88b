"""One attempt at the boundaries: find them on some panels, and estimate by how much they miss the targets."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import either
from wedgejax.curved import _error, _probe, _refinement, _series
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Form
from wedgejax.curved._error import Errors
from wedgejax.curved._inputs import Problem
from wedgejax.curved._inverse import nodes, targets
from wedgejax.curved._inverse.equation import Equation, Wanted
from wedgejax.curved._inverse.march import Gaps, march
from wedgejax.curved._inverse.pieces import Continued, Pieces
from wedgejax.curved._inverse.targets import Faults
from wedgejax.curved._loops import ANY_LAW, as_scalar_code
from wedgejax.curved._panels import Layout, Panel
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import FAR, SAMPLES, Curves, Setting, even_times
from wedgejax.curved._refinement import Attempt, Progress, Room
from wedgejax.curved._survey import Survey


class Sampled(NamedTuple):
    """The user's functions on some panels."""

    panels: Panel
    used: Array
    exits: list[Any]  # the targets at the nodes, from `targets.sample`
    curves: Curves  # the series of the drift and the noise
    first_errors: Array  # (2,): as in `_series.on_panels`

    @classmethod
    def of(cls, problem: Problem, panels: Panel, used: Array, breaks: Breaks | None = None) -> "Sampled":
        series = _series.on_panels(targets.process_of(problem), panels, breaks and breaks.impulses)
        return cls(panels, used, targets.sample(problem, nodes.times(panels)), *series)


class Found(NamedTuple):
    """What an attempt finds."""

    gaps: Gaps
    pieces: Pieces
    worst: Array  # (): the start of the panel with the largest error


class Fixed(NamedTuple):
    """What is the same in every attempt."""

    setting: Setting
    span: Array
    tolerance: Any


def equation_of(form: Form, fixed: Fixed, sampled: Sampled) -> tuple[Equation, Array]:
    """The equation, and the targets at the nodes."""
    panels = sampled.panels
    exits = targets.stacked(sampled.exits, nodes.times(panels))
    wanted = Wanted.of(panels, exits, fixed.span, fixed.tolerance)
    return Equation.of(form, fixed.setting, panels, sampled.used, sampled.curves, wanted), exits


class _Surveyed(NamedTuple):
    """The user's functions between the nodes."""

    exits: Array  # (side, time): at the `even_times`
    rates: Curves  # the same
    is_bad: Array  # (): whether any input is


def _of_gaps(equation: Equation, exits: Array, found: Gaps, gaps: Continued, checks: Array) -> Array:
    """The error on each side of each panel, if the series of the user's functions are right."""
    residual, density, rounding = jnp.moveaxis(checks, 0, -1)
    rises = exits[..., -1] - nodes.at_starts(exits, 0)
    masses = equation.leaving.masses.sum((2, 3)).T
    starts = nodes.at_starts(gaps.values, 0)
    # The paths that leave come from this far, by their own motion or by the boundary's.
    depths = jnp.maximum(jnp.sqrt(equation.added[:, -1]), starts - gaps.values[..., -1])
    misfits = 2 * polynomials.tail(nodes.joined(starts, gaps.values)) * masses / depths
    # Rounding makes the gaps rough, but that hardly changes the exits, and more panels would not mend it.
    if_open = jnp.maximum(misfits + abs(density) - 30 * rounding, 0) + abs(masses - rises)
    if_closed = abs(rises) + 3 * jnp.maximum(residual - rounding, 0)
    return jnp.where(gaps.is_early, abs(rises), jnp.where(found.is_open.T, if_open, if_closed))


def _of_series(
    equation: Equation, gaps: Continued, sampled: Sampled, surveyed: _Surveyed, alive: Array, span: Array
) -> Array:
    """The error on each panel that the series of the targets, the drift and the noise cause."""
    panels, wanted, step = sampled.panels, equation.wanted, span / SAMPLES
    logs = wanted.logs.swapaxes(0, 1).at[..., 0].add(jnp.log(wanted.ends.T))
    rates = jnp.stack(sampled.curves[1:])
    series = jnp.concatenate([logs, jnp.pad(rates, [(0, 0), (0, 0), (0, 1)])])
    values = jnp.vstack([jnp.log(jnp.maximum(surveyed.exits, targets.least(span))), *surveyed.rates[1:]])
    of_logs, of_rates = jnp.split(
        step * _error.misses(series, values, panels, sampled.used, span), [len(logs)]
    )
    of_targets = (
        jnp.maximum(polynomials.tail(logs), of_logs / jnp.maximum(panels.length, step)) * wanted.ends.T
    )

    is_first = np.arange(len(alive)) == 0
    misfits = jnp.where(is_first, sampled.first_errors[:, None], polynomials.tail(rates))
    drift, noise = jnp.maximum(misfits * panels.length, 0.3 * of_rates)
    # Paths that are far from a boundary are insensitive to them.
    room = jnp.maximum(equation.free[:, -1], (jnp.maximum(gaps.values[..., -1], 0).min(0) / FAR) ** 2)
    return jnp.where(gaps.is_early, 0, of_targets).sum(0) + 0.6 * alive * (
        drift / jnp.sqrt(room) + noise / room
    )


def _judged(
    progress: Progress,
    attempt: Attempt,
    panels: Panel,
    errors: Errors,
    exits: Array,
    is_bad: Array,
    fixed: Fixed,
) -> Progress:
    """The progress after an attempt.

    If a panel that failed holds far more work than the last survey saw, the nodes give a new survey. So the
    panels close in quickly on a time at which exits begin, or at which the last paths leave.
    """
    progress = _refinement.after(progress, attempt, panels, errors, is_bad, fixed.span, fixed.tolerance)
    is_used = np.arange(len(panels.end), dtype=np.int32)[:, None] < attempt.layout.used
    times, exits = (jnp.where(is_used, x, x[..., -1:, -1:]) for x in (nodes.times(panels), exits))
    new = targets.survey(times.ravel(), exits.reshape(len(exits), -1), fixed.setting.leak, fixed.tolerance)
    is_needed = ((jnp.diff(new.work[::TERMS]) > 2.5) & (errors.by_panel > fixed.tolerance / 10)).any()
    new = _refinement.padded(new, len(progress.survey.times))
    survey, revised = either(is_needed, (new, 0 * progress.revised), (progress.survey, progress.revised))
    return progress._replace(survey=survey, revised=revised)


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _advance(
    form: Form,
    progress: Progress,
    layout: Layout,
    fixed: Fixed,
    sampled: Sampled,
    surveyed: _Surveyed,
    misses: Any,
) -> Progress:
    equation, exits = equation_of(form, fixed, sampled)
    gaps, checks = march(equation, exits, fixed.tolerance)
    continued = as_scalar_code(Continued.of, equation, gaps, fixed.tolerance)
    alive = abs(1 - nodes.at_starts(exits, 0).sum(0))
    by_panel = _of_gaps(equation, exits, gaps, continued, checks).sum(0)
    by_panel += _of_series(equation, continued, sampled, surveyed, alive, fixed.span)
    by_panel = jnp.where(np.arange(len(alive), dtype=np.int32) < layout.used, by_panel, 0)
    dropped = jnp.where(layout.end < fixed.span, fixed.tolerance / 10, 0)
    total = by_panel.sum() + dropped + 200 * float(jnp.finfo(alive.dtype).eps)
    errors = Errors(by_panel, total, _error.of_slopes(alive, misses), jnp.array(False))
    pieces = Pieces.of(form, fixed.setting, equation, continued)
    attempt = Attempt(layout, Found(gaps, pieces, sampled.panels.start[by_panel.argmax()]), total)
    is_bad = surveyed.is_bad | jnp.isnan(exits).any()
    return as_scalar_code(_judged, progress, attempt, sampled.panels, errors, exits, is_bad, fixed)


def _examined(
    fixed: Fixed, times: Array, exits: Array, rates: Curves, has_nan: Array
) -> tuple[Survey, Faults, Array]:
    """The first survey, the targets' faults, and whether any input is bad."""
    faults = targets.faults(times, exits, fixed.tolerance)
    is_bad = has_nan | jnp.isnan(rates.drift + rates.noise).any() | (jnp.stack(faults) < jnp.inf).any()
    return targets.survey(times, exits, fixed.setting.leak, fixed.tolerance), faults, is_bad


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _begin(
    room: int, fixed: Fixed, times: Array, samples: list[Any], rates: Curves, has_nan: Array, jumps: Array
) -> tuple[Progress, _Surveyed, Faults]:
    exits = targets.stacked(samples, times)
    survey, faults, is_bad = as_scalar_code(_examined, fixed, times, exits, rates, has_nan)
    values = jnp.zeros((room, len(exits), TERMS), times.dtype)
    blank = Found(
        Gaps(values, values[..., 0] > 0), Pieces.blank(room, times.dtype), jnp.zeros_like(fixed.span)
    )
    first = _refinement.begin(room, _refinement.padded(survey, max(len(times), room * TERMS) + 1), blank)
    return (
        first._replace(done=is_bad | (jumps.min() < survey.end)),
        _Surveyed(exits[:, targets.EVEN], rates, is_bad),
        faults,
    )


def best_attempt(
    problem: Problem, breaks: Breaks, probe: _probe.Probe | None, room: Room
) -> tuple[Attempt, Faults]:
    """The best attempt, and the targets' faults."""
    fixed, times = Fixed(problem.setting, problem.span, problem.tolerance), targets.grid(problem.span)
    rates = targets.process_of(problem).sample(even_times(problem.span))
    first, surveyed, faults = _begin(
        room.panels,
        fixed,
        times,
        targets.sample(problem, times),
        rates,
        problem.has_nan,
        breaks.boundary_jumps,
    )

    def attempt(progress: Progress, layout: Layout, panels: Panel, misses: Any) -> Progress:
        return _advance(
            problem.form, progress, layout, fixed, Sampled.of(problem, panels, layout.used), surveyed, misses
        )

    return _refinement.best_attempt(problem, breaks, probe, room, first, attempt), faults
