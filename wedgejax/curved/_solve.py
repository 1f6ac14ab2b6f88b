"""From the user's problem to its law: survey the time, place the panels, solve, and estimate the error."""

import functools
from math import inf

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import Real, check_count, warn
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax.curved import _error, _survey
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import exit_densities
from wedgejax.curved._inputs import Curve, Problem, read, refuse_jumps
from wedgejax.curved._law import Law
from wedgejax.curved._panels import Panel, spread
from wedgejax.curved._process import Curves, Setting, Solution, largest_error
from wedgejax.curved._survey import Survey

import os
MOST_PANELS = 512  # the work grows like their square, and so does the memory of a gradient
_TRACED_PANELS = int(os.environ.get("P", 16))
_PLAIN_PANELS = 40, 120, 360
_PANELS_PER_BREAK = 2
_CELLS_PER_PANEL = 16
_PASSES = int(os.environ.get("PASSES", 3))  # of the survey, each on cells that crowd where the last found work

_compiled = functools.partial(hurried_jit, level=1)
_first_look = hurried_jit(_survey.first_look, static_argnums=0)


@hurried_jit
def _cells(survey: Survey, breaks: Array, span: Array) -> tuple[Panel, Array]:
    """The cells for another pass, and their middles. Every earlier cell keeps a share, busy or not."""
    work = survey.work + 0.3 * survey.work.mean()
    cells = spread(len(work), survey.edges, work, lax.stop_gradient(breaks), span)
    return cells, cells.middle


@hurried_jit
def _assess(setting: Setting, span: Array, cells: Panel, curves: Curves) -> tuple[Survey, Array]:
    setting, curves = lax.stop_gradient((setting, curves))
    return _survey.assess(setting, span, cells, curves), _survey.jumps(cells, curves, setting)


def _surveyed(problem: Problem, panels: int) -> tuple[Survey, Array]:
    """The survey for so many panels, and whether it met bad input in a traced function."""

    def look(survey: Survey, _: None = None) -> tuple[Survey, tuple[Array, Array, Array]]:
        cells, times = _cells(survey, problem.breaks, problem.span)
        curves, is_bad = held(problem.sample(times, times.shape))
        survey, jumps = _assess(held(problem.setting), problem.span, cells, curves)
        return survey, (is_bad, jumps, times)

    survey = _first_look(_CELLS_PER_PANEL * max(panels, _TRACED_PANELS), problem.span)
    if is_outside_any_trace():  # a `scan` would trace the user's functions, and compile them on every call
        for _ in range(_PASSES):
            survey, (is_bad, jumps, times) = look(survey)
        refuse_jumps(jumps, times)
        return survey, is_bad
    survey, (is_bad, jumps, _) = lax.scan(look, survey, length=_PASSES)
    return survey, is_bad.any() | jumps[-1].any()


@functools.partial(hurried_jit, static_argnums=0)
def _panels(count: int, survey: Survey, breaks: Array) -> tuple[Panel, Array]:
    """The panels, and the times of all their nodes."""
    panels = spread(count, survey.edges, survey.work, breaks, survey.end)
    return panels, panels.sampling_times(polynomials.NODES).ravel()


@functools.partial(_compiled, static_argnums=0)
def _solution(
    is_plain: bool, setting: Setting, survey: Survey, panels: Panel, samples: Curves, faults: list[Array]
) -> Solution:
    curves = jax.tree.map(polynomials.through, samples)
    density, residuals = exit_densities(setting, panels, curves)
    error = _error.estimate(*lax.stop_gradient((setting, survey, panels, curves, density, residuals)))
    if os.environ.get("PARTS"):
        return Solution(setting, panels, curves, density, error, error < 0), _error.parts(setting, survey, panels, curves, density, residuals)
    error = jnp.where(jnp.stack(faults).any(), jnp.nan, error)
    return Solution(setting, panels, curves, density, error, ~(error <= (inf if is_plain else largest_error(error))))


def _with_panels(problem: Problem, count: int) -> Solution:
    survey, met_fault = _surveyed(problem, count)
    panels, times = _panels(count, survey, problem.breaks)
    samples, is_bad = problem.sample(times, (count, polynomials.TERMS))
    faults = [problem.has_nan, met_fault, is_bad]
    return _solution(is_outside_any_trace(), problem.setting, survey, panels, samples, faults)


def _counts(panels: int | None, breaks: int) -> list[int]:
    """The numbers of panels to try in turn."""
    if panels is None:
        bases = _PLAIN_PANELS if is_outside_any_trace() else [_TRACED_PANELS]
        counts = [base + _PANELS_PER_BREAK * breaks for base in bases]
        if counts[0] > MOST_PANELS:
            raise ValueError(
                f"breaks has {breaks} times, which need more than the {MOST_PANELS} panels that are allowed."
                " Use wedgejax.piecewise, which is made for many kinks"
            )
        return sorted({min(count, MOST_PANELS) for count in counts})
    count = check_count("panels", panels, least=breaks + 1)
    if count > MOST_PANELS:
        raise ValueError(f"panels must be at most {MOST_PANELS}, not {count}, as the work grows like its square")
    return [count]


def _refined(problem: Problem, counts: list[int]) -> Solution:
    """The first solution whose error is small, or else the best, with a warning if that is not good."""
    small, tolerable = (1e-9, 1e-6) if problem.span.dtype == np.float64 else (1e-4, 1e-3)
    tried: list[tuple[float, int, Solution]] = []
    for count in counts:
        solution = _with_panels(problem, count)
        error = float(jax.device_get(solution.error))
        tried.append((error if error == error else inf, count, solution))
        if error <= small:
            break
    error, count, solution = min(tried, key=lambda x: x[0])
    if error > tolerable:
        warn(
            f"The estimated error is {error:.1g} with {count} panels. If a boundary has a kink, or the drift"
            " or sigma a jump, give its time in breaks. Otherwise take more panels, or a shorter time t."
        )
    return solution


@shielded
def solve(
    lower: Curve,
    upper: Curve,
    t: Real,
    *,
    x0: Real = 0,
    weights: Real | None = None,
    drift: Curve = 0,
    sigma: Curve = 1,
    leak: Real = 0,
    breaks: Real = (),
    panels: int | None = None,
) -> Law:
    r"""The law of the exit of $dX = (\text{drift} - \text{leak} \cdot X)\,ds + \sigma\,dW$, up to the time `t`.

    It solves the integral equation of Buonocore, Nobile and Ricciardi once. The result then answers any
    number of questions, and each answer is differentiable in every argument and in all that the functions
    close over. For a batch of problems use `jax.vmap`.

    Args:
        lower: The lower boundary: a number, or a function from an array of times to an array. It must be
            continuous, and may meet the upper one. It is absent if it is -inf.
        upper: The upper boundary, likewise.
        t: The horizon: the latest time that will be asked about. It is finite.
        x0: The start, or a list of starts. One on or beyond a boundary is an exit at once.
        weights: The share of the paths that has each start, equal by default. They are scaled to add up to 1.
        drift: A number or a function of time.
        sigma: The volatility: a positive number, or a function of time.
        leak: The rate at which the path is pulled towards 0, or pushed away from it if negative.
        breaks: The times at which a boundary has a kink, or the drift or the volatility a jump. Those that
            are not between 0 and `t` are ignored.
        panels: The number of intervals of time, at most 512. By default a plain call takes more until
            `error` is small, and a traced call takes 16 and 2 more for each break.

    Examples:
        A leaky accumulator between bounds that collapse:

        >>> bound = lambda t: 1.5 * jnp.exp(-t)
        >>> law = wedgejax.curved.solve(lambda t: -bound(t), bound, 2.0, drift=1, leak=2)
        >>> print(law.exit_probability([0.5, 2.0], side="upper").round(5), law.error < 1e-8)
        [0.1 0.1] True
    """
    given = dict(lower=lower, upper=upper, drift=drift, sigma=sigma, t=t, x0=x0, weights=weights, leak=leak)
    problem = read(**given, breaks=breaks)
    counts = _counts(panels, len(problem.breaks))
    return Law._of(_refined(problem, counts) if is_outside_any_trace() else _with_panels(problem, counts[0]))
