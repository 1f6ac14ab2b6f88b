"""Attempts at a law that many drifts share: solve for a few of them on common panels. See `_sharing`."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import Partial
from wedgejax._jax.types import is_outside_any_trace
from wedgejax._numerics.floats import times_table
from wedgejax.curved import _error, _probe, _refinement, _series, _survey, _sweeps
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Equation, Form, System, misplaced, product
from wedgejax.curved._error import Checks, Errors, Measures
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import ANY_LAW, as_scalar_code, for_first
from wedgejax.curved._panels import Layout, Panel
from wedgejax.curved._polynomials import NODES, TERMS, WEIGHTS
from wedgejax.curved._process import Curves, Setting, Shared, even_times
from wedgejax.curved._refinement import Attempt, Progress, Room
from wedgejax.curved._shared_error import Between, between
from wedgejax.curved._sharing import moment_series
from wedgejax.curved._survey import Survey

_USUAL_SOLVES, _PLAIN_SOLVES = 65, 129  # the room for solves under a trace, and in a plain call


class Drifts(NamedTuple):
    """The range of the constants that are added to the drift. It has no derivatives."""

    middle: Array
    half: Array  # its half-width
    reach: Array  # how many times `sv` it extends beyond the trials' own drifts

    def nodes(self, room: int, count: Array) -> Array:
        """The drifts to solve for: `count` of Chebyshev's points."""
        if room == 1:  # any would do, but a small one loses the fewest digits
            return jnp.clip(0, self.middle - self.half, self.middle + self.half)[None]
        return self.middle + self.half * jnp.cos(_angles(room, count, self.half.dtype))


def _angles(room: int, count: Array, dtype: np.dtype) -> Array:
    return np.pi * (np.arange(room, dtype=dtype) + 0.5) / count.astype(dtype)


class _Found(NamedTuple):
    unknowns: Array  # (solve, panel, side·node): the ratios at the nodes
    solves: Array  # (): how many are in use
    drifts: Drifts


def _form(problem: Problem) -> Form:
    return problem.form._replace(is_weighted=True, is_shared=True)


def _room_for_solves(problem: Problem) -> int:
    if problem.trials is not None and problem.trials.has_one_ratio:
        return 1
    return _PLAIN_SOLVES if is_outside_any_trace() else _USUAL_SOLVES


def _with_drift(equation: Equation, drift: Array) -> Equation:
    added = equation.curves.drift + drift * np.eye(1, TERMS, dtype=drift.dtype)[0]
    return equation._replace(curves=equation.curves._replace(drift=added))


def _solve_one(form: Form, equation: Equation, drift: Array) -> tuple[Array, Array, Array]:
    """The unknowns for one drift, and the last two of the `Measures`."""
    system = System.of(form, _with_drift(equation, drift))
    unknowns = _sweeps.forwards(form, system, system.stages.known)
    return unknowns, abs(misplaced(form, system, unknowns)), system.stages.beyond * abs(system.factors)


def _coefficients(series: Array, count: Array) -> Array:
    """From series at the `Drifts.nodes` along a first axis, those of each Chebyshev term in the drift."""
    room = len(series)
    degrees, size = np.arange(room, dtype=series.dtype)[:, None], count.astype(series.dtype)
    factors = jnp.where(degrees < size, np.minimum(degrees + 1, 2) / size, 0)
    transform = factors * jnp.cos(degrees * _angles(room, count, series.dtype))
    return product(transform, series.reshape(room, -1)).reshape(series.shape)


def _judged(
    progress: Progress,
    attempt: Attempt,
    setting: Setting,
    panels: Panel,
    found: Measures,
    checks: Checks,
    others: Between,
) -> Progress:
    """The progress after an attempt. The `Measures` are those of three drifts, along a first axis."""
    (_, by_panel, of_sharing), (unknowns, count, _) = others, attempt.found
    each, _ = lax.map(lambda own: _error.estimate(setting, panels, attempt.layout.used, own, checks), found)
    total = each.total.max() + by_panel.sum() + of_sharing
    errors = Errors(each.by_panel.max(0) + by_panel, total, each.of_slopes.max(0), each.is_cut_short.any())
    is_bad = checks.has_nan | jnp.isnan(found.levels[0, :4]).any()
    attempt = attempt._replace(error=total)
    progress = _refinement.after(progress, attempt, panels, errors, is_bad, checks.span, checks.tolerance)

    # The terms of the series in the drift fall about geometrically.
    goal = checks.tolerance / 10
    growth = jnp.clip(jnp.log(goal) / jnp.log(jnp.minimum(of_sharing, 0.5)), 1.15, 2)
    more = jnp.ceil(count.astype(total.dtype) * jnp.nan_to_num(growth, nan=1)).astype(np.int32)
    is_short = of_sharing > 3 * goal
    is_hopeless = (count == len(unknowns)) & (of_sharing > jnp.maximum(total / 2, checks.tolerance))
    return progress._replace(
        solves=jnp.where(is_short, jnp.minimum(more, len(unknowns)), count), done=progress.done | is_hopeless
    )


@functools.partial(hurried_jit, level=1, small=10 * ANY_LAW, static_argnums=(0, 1))
def _advance(
    form: Form,
    has_sv: bool,
    progress: Progress,
    layout: Layout,
    equation: Equation,
    samples: Curves | None,
    checks: Checks,
) -> Progress:
    count, setting, drifts = progress.solves, equation.setting, progress.best.found.drifts
    nodes = drifts.nodes(len(progress.best.found.unknowns), count)
    unknowns, *of_nodes = for_first(count, Partial(_solve_one, form), equation, nodes)
    ratios = _coefficients(jax.vmap(functools.partial(_sweeps.as_series, form))(unknowns), count)
    others = between(equation, drifts.middle, drifts.half, ratios, count)

    def measured(density: Array) -> Measures:
        of_series = _error.measure(equation, density, samples, checks.span)
        return Measures._make([*of_series, *(x.max(0) for x in of_nodes)])

    # A mixture of drifts has no exponential tail, so the paths that outlast the panels are an error.
    if has_sv:
        setting = setting._replace(horizon=jnp.minimum(setting.horizon, 2 * checks.span))
    attempt, found = (
        Attempt(layout, _Found(unknowns, count, drifts), checks.span),
        jax.vmap(measured)(others.densities),
    )
    return as_scalar_code(_judged, progress, attempt, setting, equation.panels, found, checks, others)


@hurried_jit
def _range_of(trials: Any, sv: Any, tolerance: Any) -> tuple[Drifts, Array]:
    """The range of the valid drifts, and five drifts across it."""
    reach, is_valid = jnp.sqrt(-2 * jnp.log(tolerance)) + 0.3, jnp.isfinite(trials)
    ends = jnp.stack(
        [trials.min(where=is_valid, initial=np.inf), trials.max(where=is_valid, initial=-np.inf)]
    )
    low, high = jnp.where(is_valid.any(), ends, 0)
    drifts = Drifts((low + high) / 2, (high - low) / 2 + (0 if sv is None else reach * sv), reach)
    return drifts, drifts.middle + drifts.half * np.linspace(-1, 1, 5, dtype=trials.dtype)


@functools.partial(hurried_jit, static_argnums=(0, 1, 2))
def _begin(
    form: Form, room: int, solves: int, survey: Survey, drifts: Drifts, noise: Array, tolerance: Any
) -> tuple[Progress, Array]:
    """The progress before any attempt, and the survey's total work."""
    count = jnp.minimum(jnp.ceil(2 - 2 * jnp.log10(tolerance)).astype(np.int32), solves)
    # Equal drifts need the margin for their derivatives. It is a drift that a path can hardly tell from 0.
    drifts = drifts._replace(half=1.02 * drifts.half + 0.3 * jnp.sqrt(noise.mean() / survey.end))
    blank = _Found(jnp.zeros((solves, room, len(form.sides) * TERMS), tolerance.dtype), count, drifts)
    work = 1.15 * survey.work * _survey.panels_for_a_unit(tolerance)  # the survey saw only five drifts
    first = _refinement.begin(room, survey._replace(work=work), blank)
    return first._replace(solves=count), survey.work[-1]


def best_attempt(problem: Problem, breaks: Breaks, probe: _probe.Probe | None, room: Room) -> Attempt:
    assert problem.trials is not None
    drifts, some = _range_of(problem.trials.drifts, problem.trials.sv, problem.tolerance)
    survey, has_nan = _survey.survey(problem, some)
    form, has_sv = _form(problem), problem.trials.sv is not None
    samples, solves = problem.sample(even_times(problem.span)), _room_for_solves(problem)
    first, work = _begin(form, room.panels, solves, survey, drifts, samples.noise, problem.tolerance)

    def attempt(progress: Progress, layout: Layout, panels: Panel, misses: Any) -> Progress:
        curves, first_errors = _series.on_panels(problem, panels, None)
        checks = Checks(first_errors, misses, work, has_nan, problem.span, jnp.asarray(problem.tolerance))
        equation = Equation(problem.setting, panels, layout.used, curves)
        return _advance(
            form, has_sv, progress, layout, equation, samples if problem.functions else None, checks
        )

    return _refinement.best_attempt(problem, breaks, probe, room, first, attempt)


def _ratios_of_one(form: Form, equation: Equation, own: tuple[Array, Array]) -> Array:
    drift, unknowns = own
    return _sweeps.as_series(form, unknowns, _with_drift(equation, drift))


@functools.partial(hurried_jit, level=1, small=10 * ANY_LAW, static_argnums=0)
def _tables(form: Form, equation: Equation, found: _Found) -> tuple[Array, Array, Array]:
    nodes = found.drifts.nodes(len(found.unknowns), found.solves)
    at_nodes = for_first(found.solves, Partial(_ratios_of_one, form), equation, (nodes, found.unknowns))
    panels, noise = equation.panels, polynomials.at_constants(equation.curves.noise, NODES)
    rates = panels.as_columns().pace(NODES.astype(noise.dtype)) / abs(noise)
    information = lax.stop_gradient(times_table(rates, WEIGHTS).cumsum())
    return _coefficients(at_nodes, found.solves).transpose(2, 1, 0, 3), moment_series(equation), information


def series(problem: Problem, equation: Equation, attempt: Attempt) -> tuple[Array, Array, Array]:
    """The first three arrays of `Shared`, with their derivatives."""
    return _tables(_form(problem), equation, attempt.found)


def exits(problem: Problem, attempt: Attempt, tables: tuple[Array, ...]) -> tuple[None, Array | None, Shared]:
    """The `density`, `has_tail` and `shared` of the `Solution`, from the result of `series`."""
    assert problem.trials is not None
    drifts, sv, _ = problem.trials
    shared = Shared._make(jax.tree.map(jnp.asarray, [*tables, *attempt.found.drifts, drifts, sv]))
    if sv is not None or not problem.may_be_endless:
        return None, None, shared
    return None, (problem.setting.horizon == np.inf) & (attempt.layout.end == problem.span), shared
