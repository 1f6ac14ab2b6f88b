"""From the user's problem to its law: survey the time, place the panels, solve, and estimate the error."""

import functools
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import Real, check_count, warn
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax.curved import _error, _roughness, _survey
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import exit_densities
from wedgejax.curved._inputs import Curve, Problem, read, refuse_jumps
from wedgejax.curved._law import Law
from wedgejax.curved._panels import Panel, spread
from wedgejax.curved._process import Curves, Setting, Solution, largest_error
from wedgejax.curved._survey import Survey

MOST_PANELS = 512  # the work grows like their square, and so does the memory of a gradient
_TRACED_PANELS = 16
_PLAIN_PANELS = 40, 120, 360
_PANELS_PER_BREAK = 2
_TIMES_PER_PANEL = 16  # in each pass of the survey
_MOST_TIMES = 2048  # the survey's memory grows like their square
_PASSES = 3  # passes of the survey. Each samples most densely where the last found most work

_first_look = hurried_jit(_survey.first_look, static_argnums=0)
_next_times = hurried_jit(_survey.next_times)


@hurried_jit
def _assess(
    setting: Setting, span: Array, breaks: Array, times: Array, curves: Curves
) -> tuple[Survey, Array, Array]:
    """The survey; whether any sample is NaN; and where the boundaries jump."""
    survey = _survey.assess(setting, span, breaks, times, curves)
    # Once no paths are left the times are sparse, and a steep slope would pass for a jump.
    jumps = _roughness.jumps(setting, times, curves) & (times < survey.end)
    return survey, jnp.isnan(jnp.vstack(curves)).any(), jumps


def _surveyed(problem: Problem, panels: int) -> tuple[Survey, Array]:
    """The survey for this number of panels, and whether any traced input was found to be invalid."""
    setting, breaks = held((problem.setting, problem.breaks))

    def look(_: int, state: tuple[Survey, Array, Any]) -> tuple[Survey, Array, Any]:
        times = _next_times(state[0], problem.span)
        curves = held(problem.sample(times, times.shape))
        survey, has_nan, jumps = _assess(setting, problem.span, breaks, times, curves)
        return survey, state[1] | has_nan, jumps

    count = min(_TIMES_PER_PANEL * max(panels, _TRACED_PANELS), _MOST_TIMES)
    state = _first_look(count, problem.span), problem.has_nan, np.zeros((2, count), bool)
    # Only the last pass is trusted about jumps, as a narrow spike can look like one before it is resolved.
    if not is_outside_any_trace():
        survey, has_nan, jumps = lax.fori_loop(0, _PASSES, look, state)
        return survey, has_nan | jumps.any()
    # A plain call loops in Python. JAX's loop would trace and compile the user's functions on every call.
    for index in range(_PASSES):
        state = look(index, state)
    refuse_jumps(state[2], jax.device_get(state[0].times)[1:])
    return state[:2]


@functools.partial(hurried_jit, static_argnums=0)
def _panels(count: int, survey: Survey, breaks: Array) -> tuple[Panel, Array]:
    """The panels, and the times of all their nodes."""
    panels = spread(count, survey.times, survey.work, breaks, survey.end)
    return panels, panels.sampling_times(polynomials.NODES).ravel()


@functools.partial(hurried_jit, level=1, static_argnums=0)
def _solution(
    is_plain: bool, setting: Setting, survey: Survey, panels: Panel, samples: Curves, is_bad: Array
) -> Solution:
    curves = jax.tree.map(polynomials.through, samples)
    density, residuals = exit_densities(setting, panels, curves)
    error = _error.estimate(
        *lax.stop_gradient((setting, survey.work[-1], panels, curves, density, residuals))
    )
    error = jnp.where(is_bad, jnp.nan, error)
    is_refused = ~(error <= (inf if is_plain else largest_error(error)))
    return Solution(setting, panels, curves, density, error, is_refused)


def _with_panels(problem: Problem, count: int) -> Solution:
    survey, is_bad = _surveyed(problem, count)
    panels, times = _panels(count, survey, problem.breaks)
    samples = problem.sample(times, (count, polynomials.TERMS))
    return _solution(is_outside_any_trace(), problem.setting, survey, panels, samples, is_bad)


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
        raise ValueError(
            f"panels must be at most {MOST_PANELS}, not {count}, as the cost grows like the square of panels"
        )
    return [count]


def _refined(problem: Problem, counts: list[int]) -> Solution:
    """The first solution whose error is small, or else the best one, with a warning if its error is large."""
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
        more = ", or increase panels" if counts[-1] < MOST_PANELS else ""
        warn(
            f"The estimated error is {error:.1g} with {count} panels. If a boundary has a kink, or the drift"
            f" or sigma a jump, give its time in breaks. Otherwise shorten the horizon t{more}."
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
    r"""The law of the exit of $dX = (\text{drift} - \text{leak} \cdot X)\,ds + \sigma\,dW$ by the time `t`.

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
        [0.20044 0.85075] True
    """
    curves = {"lower": lower, "upper": upper, "drift": drift, "sigma": sigma}
    problem = read(**curves, t=t, x0=x0, weights=weights, leak=leak, breaks=breaks)
    counts = _counts(panels, len(problem.breaks))
    return Law._of(_refined(problem, counts) if is_outside_any_trace() else _with_panels(problem, counts[0]))
