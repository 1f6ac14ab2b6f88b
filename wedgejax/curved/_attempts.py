"""One attempt at a law: solve the equation on some panels, and estimate the error."""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax.curved import _error, _probe, _refinement, _series, _survey, _sweeps
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Equation, Form, System, misplaced
from wedgejax.curved._error import Checks, Measures
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import ANY_LAW, as_scalar_code
from wedgejax.curved._panels import Layout, Panel
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import Curves, Setting, even_times
from wedgejax.curved._refinement import Attempt, Progress, Room
from wedgejax.curved._survey import Survey


@functools.partial(hurried_jit, static_argnums=(0, 1))
def _begin(form: Form, room: int, survey: Survey, tolerance: Any) -> tuple[Progress, Array]:
    """The progress before any attempt, and the survey's total work."""
    blank = jnp.zeros((room, len(form.sides) * TERMS), tolerance.dtype), jnp.zeros((), bool)
    work = survey.work * _survey.panels_for_a_unit(tolerance)
    return _refinement.begin(room, survey._replace(work=work), blank), survey.work[-1]


def _judged(
    progress: Progress,
    setting: Setting,
    layout: Layout,
    panels: Panel,
    unknowns: Array,
    found: Measures,
    checks: Checks,
) -> Progress:
    errors, has_tail = _error.estimate(setting, panels, layout.used, found, checks)
    is_bad = checks.has_nan | jnp.isnan(found.levels[:4]).any()
    attempt = Attempt(layout, (unknowns, has_tail), errors.total)
    return _refinement.after(progress, attempt, panels, errors, is_bad, checks.span, checks.tolerance)


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _advance(
    form: Form,
    progress: Progress,
    layout: Layout,
    equation: Equation,
    samples: Curves | None,
    checks: Checks,
) -> Progress:
    """The progress after an attempt on these panels. The samples are at the `even_times`."""
    system = System.of(form, equation)
    unknowns = _sweeps.forwards(form, system, system.stages.known)
    of_series = _error.measure(equation, _sweeps.as_series(form, unknowns), samples, checks.span)
    found = Measures._make(
        [*of_series, misplaced(form, system, unknowns), system.stages.beyond * abs(system.factors)]
    )
    return as_scalar_code(
        _judged, progress, equation.setting, layout, equation.panels, unknowns, found, checks
    )


def best_attempt(problem: Problem, breaks: Breaks, probe: _probe.Probe | None, room: Room) -> Attempt:
    """The best attempt. It has found the exit densities at the nodes, and whether the law has a tail."""
    survey, has_nan = _survey.survey(problem)
    samples = problem.sample(even_times(problem.span)) if problem.functions else None
    first, work = _begin(problem.form, room.panels, survey, problem.tolerance)

    def attempt(progress: Progress, layout: Layout, panels: Panel, misses: Any) -> Progress:
        curves, first_errors = _series.on_panels(problem, panels, None)
        checks = Checks(first_errors, misses, work, has_nan, problem.span, jnp.asarray(problem.tolerance))
        equation = Equation(problem.setting, panels, layout.used, curves)
        return _advance(problem.form, progress, layout, equation, samples, checks)

    return _refinement.best_attempt(problem, breaks, probe, room, first, attempt)


_as_series = hurried_jit(_sweeps.as_series, level=1, small=ANY_LAW, static_argnums=0)


def series(problem: Problem, equation: Equation, attempt: Attempt) -> Array:
    """The series of the attempt's exit densities, with their derivatives."""
    return _as_series(problem.form, attempt.found[0], equation)


def exits(problem: Problem, attempt: Attempt, density: Array) -> tuple[Array, Array | None, None]:
    """The `density`, `has_tail` and `shared` of the `Solution`, from the result of `series`."""
    return density, attempt.found[1] if problem.may_be_endless else None, None
