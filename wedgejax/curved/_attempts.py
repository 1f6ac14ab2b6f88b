"""Solve on more and more panels, until the estimated error is within the tolerance.

The survey says where the first attempt's panels go. Each later attempt has more panels where the error was.
Nothing here has derivatives: `_sweeps` gives the last solution those.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import either
from wedgejax.curved import _error, _probe, _series, _survey, _sweeps
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Equation, Form, System, misplaced
from wedgejax.curved._error import Checks, Errors, Measures
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import ANY_LAW, as_scalar_code, until_done
from wedgejax.curved._panels import Layout, Panel, graded, spread
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import Curves, Setting, even_times
from wedgejax.curved._survey import Survey

MOST_ATTEMPTS = 12
_MOST_FULL = 4  # attempts that use all the room, and so can only move their panels
_MOST_FOR_SLOPES = 6  # attempts after which only the error of the values counts
_LEAST = 500  # a tolerance below this many rounding errors is not sought

_even_times = hurried_jit(even_times)


class Room(NamedTuple):
    """How many panels an attempt may have."""

    panels: int
    is_fixed: bool  # whether it must have them all


class Attempt(NamedTuple):
    layout: Layout
    unknowns: Array  # (panel, side·node): the exit densities at the nodes
    error: Array  # (): NaN for bad input that was traced
    has_tail: Array  # (): as in `Solution`


class _Progress(NamedTuple):
    survey: Survey  # for the next attempt, with one unit of work for each panel
    best: Attempt
    made: Array  # (): the attempts so far
    full: Array  # (): how many of them have used all the room
    done: Array  # ()


def _padded(survey: Survey, room: int) -> Survey:
    """The survey at the one length that holds both the first and a `_revised` one."""
    missing = max(_survey.TIMES, 2 * room + 1) + 1 - len(survey.times)
    times, work = (jnp.pad(x, (0, missing), "edge") for x in survey[:2])
    return Survey(times, work, survey.end)


@functools.partial(hurried_jit, static_argnums=(0, 1))
def _begin(form: Form, room: int, survey: Survey, tolerance: Any) -> tuple[_Progress, Array]:
    """The progress before any attempt, and the survey's total work."""
    none, zero = jnp.int32(0), jnp.zeros_like(tolerance)
    layout = Layout(jnp.zeros(room, zero.dtype), none + 1, survey.end)
    unknowns = jnp.zeros((room, len(form.sides) * TERMS), zero.dtype)
    work = survey.work * _survey.panels_for_a_unit(tolerance)
    best = Attempt(layout, unknowns, zero + jnp.nan, none > 0)
    return _Progress(_padded(survey._replace(work=work), room), best, none, none, none > 0), survey.work[-1]


def _layout(room: Room, survey: Survey, onset: Array, breaks: Array, splits: Array) -> tuple[Layout, Panel]:
    layout = spread(
        *room, survey.times, survey.work, graded(room.panels, breaks, splits, survey.end), survey.end
    )
    layout = layout._replace(starts=jnp.where(layout.starts > 0, jnp.maximum(layout.starts, onset), 0))
    return layout, layout.panels(breaks)


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _placed(room: Room, *arguments: Any) -> tuple[Layout, Panel]:
    return as_scalar_code(Partial(_layout, room), *arguments)


def _revised(progress: _Progress, panels: Panel, count: Array, errors: Errors, checks: Checks) -> Survey:
    """A survey that asks for more panels where these have large errors."""
    tolerance, span = checks.tolerance, checks.span
    made = progress.made.astype(span.dtype)
    excess = errors.by_panel * (3 * count.astype(span.dtype) / tolerance)
    # A smooth function's error falls like the twelfth power of a panel's length. An error that has outlived
    # some attempts comes from a singularity, and falls far more slowly.
    needs = jnp.where(excess > 1, excess ** (1 / jnp.maximum(11 - 3 * made, 3)), excess ** (1 / 24))
    needs = jnp.clip(jnp.nan_to_num(needs, nan=3), jnp.where(made < 2, 0.8, 1), 6)
    # After a gross error the solution means nothing, and nor do its errors.
    is_spoilt = ~(jnp.pad(errors.by_panel[:-1].cumsum(), (1, 0)) < 0.1)
    needs = jnp.where(is_spoilt, jnp.minimum(needs, 1.3), needs)

    is_used = np.arange(len(needs), dtype=np.int32) < count
    middles = panels.time(jnp.where(panels.root > 0, 0.5, 0.35))
    # A panel's packets are too coarse for a far shorter panel after it. So its last part is split off.
    following = jnp.roll(panels.length / needs**2, -1)
    is_coarse = (panels.length > 300 * following) & jnp.pad((is_used & (excess > 1))[1:], (0, 1))
    middles = jnp.where(is_coarse, panels.end - jnp.sqrt(panels.length * following), middles)
    middles, needs = (
        jnp.where(is_used, middles, panels.end),
        jnp.where(is_coarse, jnp.maximum(needs, 2), needs),
    )
    end = jnp.where(errors.is_cut_short, span, panels.end[-1])
    times = jnp.append(jnp.stack([middles, panels.end], 1), end)
    work = jnp.append(
        jnp.where(is_used, needs / 2, 0).repeat(2), jnp.where(errors.is_cut_short, 3, 0)
    ).cumsum()
    return Survey(jnp.pad(times, (1, 0)), jnp.pad(work, (1, 0)), end)


def _judged(
    progress: _Progress,
    setting: Setting,
    layout: Layout,
    panels: Panel,
    unknowns: Array,
    found: Measures,
    checks: Checks,
) -> _Progress:
    """The progress after one more attempt."""
    errors, room = _error.estimate(setting, panels, layout.used, found, checks), len(unknowns)
    is_bad = checks.has_nan | jnp.isnan(found.levels[:4]).any()
    attempt = Attempt(layout, unknowns, jnp.where(is_bad, jnp.nan, errors.total), errors.has_tail)
    made, full = progress.made + 1, progress.full + (layout.used == room).astype(np.int32)
    goal = jnp.maximum(checks.tolerance, _LEAST * jnp.finfo(unknowns.dtype).eps)
    is_enough = errors.total <= goal
    is_best = is_enough | is_bad | ~(progress.best.error <= jnp.nan_to_num(errors.total, nan=jnp.inf))
    # Derivatives ask for panels only once the values have enough, so they never cause a refusal.
    errors = errors._replace(by_panel=errors.by_panel + jnp.where(is_enough, errors.of_slopes, 0))
    is_finished = is_enough & ((errors.of_slopes.sum() <= goal) | (made >= _MOST_FOR_SLOPES))
    done = is_finished | is_bad | (made == MOST_ATTEMPTS) | (full == _MOST_FULL)
    survey = _padded(_revised(progress, panels, layout.used, errors, checks), room)
    return _Progress(survey, either(is_best, attempt, progress.best), made, full, done)


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _advance(
    form: Form,
    progress: _Progress,
    layout: Layout,
    equation: Equation,
    samples: Curves | None,
    checks: Checks,
) -> _Progress:
    """The progress after an attempt on these panels. The samples are at the `even_times`."""
    system = System.of(form, equation)
    unknowns = _sweeps.forwards(form, system, system.stages.known)
    of_series = _error.measure(equation, _sweeps.as_series(form, unknowns), samples, checks.span)
    found = Measures._make(
        [*of_series, misplaced(system, unknowns), system.stages.beyond * abs(system.factors)]
    )
    return as_scalar_code(
        _judged, progress, equation.setting, layout, equation.panels, unknowns, found, checks
    )


def best_attempt(problem: Problem, breaks: Breaks, probe: _probe.Probe | None, room: Room) -> Attempt:
    """The first attempt whose error is within the tolerance, or else the one with the least error."""
    survey, has_nan = _survey.survey(problem)
    samples = problem.sample(_even_times(problem.span)) if problem.functions else None
    readings = probe and _probe.readings(*probe(_even_times(problem.span)))
    splits = np.zeros(0, problem.span.dtype) if breaks.impulses is None else breaks.impulses.times
    first, work = _begin(problem.form, room.panels, survey, problem.tolerance)

    def advance(progress: _Progress) -> _Progress:
        layout, panels = _placed(room, progress.survey, problem.onset, breaks.times, splits)
        curves, first_errors = _series.on_panels(problem, panels, None)
        misses: Any = np.zeros(room.panels, problem.span.dtype)
        if probe and readings:
            _, slopes = probe(_series.sampling_times(panels)[0])
            misses = _probe.misses(readings, slopes, layout.used, panels, problem.span)
        checks = Checks(first_errors, misses, work, has_nan, problem.span, jnp.asarray(problem.tolerance))
        equation = Equation(problem.setting, panels, layout.used, curves)
        return _advance(problem.form, progress, layout, equation, samples, checks)

    return until_done(problem.is_eager, advance, first).best
