"""The discounted exit under a short rate that changes with time.

The rate gets panels of its own, since it has its own breaks. The integral is then taken over the pieces into
which both sets of panels cut the time.
"""

import functools
from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real
from wedgejax._engine.summation import sum_over
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax._numerics.floats import at_most, row_of, slack, spoilt, times_table
from wedgejax._numerics.special import gauss_legendre
from wedgejax.curved import _breaks, _error, _probe, _refinement, _series, _times
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._error import Errors
from wedgejax.curved._inputs import Problem, read, values_of
from wedgejax.curved._loops import ANY_LAW, as_scalar_code, per_law
from wedgejax.curved._panels import Layout, Panel, panels_of
from wedgejax.curved._process import SAMPLES, Solution, even_times
from wedgejax.curved._refinement import Attempt, Progress
from wedgejax.curved._survey import Survey

_NODES, _WEIGHTS = gauss_legendre(32)


class Discount(NamedTuple):
    """The integral of the rate from time 0."""

    panels: Panel
    used: Array  # ()
    series: Array  # (panel, term): NaN if the rate is refused


@functools.partial(hurried_jit, static_argnums=0)
def _begin(room: int, span: Array) -> Progress:
    ends = np.array([0, 1], span.dtype)
    return _refinement.begin(room, Survey(span * ends, jnp.asarray(2 * ends), span), None)


@functools.partial(hurried_jit, level=1, small=ANY_LAW)
def _advance(
    progress: Progress,
    layout: Layout,
    panels: Panel,
    rates: tuple[Array, Array, Array],
    misses: Any,
    tolerance: Any,
) -> Progress:
    """`rates` holds the series, the error of their mean on the first panel, and the even samples."""
    (series, first_error, samples), span = rates, layout.end
    rank = np.arange(len(series), dtype=np.int32)
    misfits = jnp.where(rank == 0, first_error, polynomials.tail(series)) * panels.length
    (missed,) = _error.misses(series[None], samples[None], panels, layout.used, span)
    by_panel = jnp.where(rank < layout.used, jnp.maximum(misfits, missed * (span / SAMPLES)), 0)
    errors = Errors(by_panel, by_panel.sum(), _error.of_slopes(jnp.ones_like(span), misses), jnp.array(False))
    attempt, is_bad = Attempt(layout, None, errors.total), jnp.isnan(errors.total)
    return as_scalar_code(_refinement.after, progress, attempt, panels, errors, is_bad, span, tolerance)


def _best_attempt(
    problem: Problem, breaks: _breaks.Breaks, probe: _probe.Probe | None, room: _refinement.Room
) -> Attempt:
    samples = problem.sample(even_times(problem.span)).drift

    def attempt(progress: Progress, layout: Layout, panels: Panel, misses: Any) -> Progress:
        curves, first_errors = _series.on_panels(problem, panels, None)
        return _advance(
            progress, layout, panels, (curves.drift, first_errors[0], samples), misses, problem.tolerance
        )

    return _refinement.best_attempt(problem, breaks, probe, room, _begin(room.panels, problem.span), attempt)


@hurried_jit
def _integrated(panels: Panel, rates: Array, is_refused: Array) -> Array:
    series = times_table(panels.paced(rates), polynomials.INTEGRAL)
    before = jnp.pad(series.sum(-1)[:-1].cumsum(), (1, 0))
    return spoilt(is_refused, series + before[:, None] * np.eye(1, series.shape[-1], dtype=series.dtype))


def of(rate: Callable[[Array], Real], span: Array) -> Discount:
    """The discount up to the time `span`. The rate is treated as the drift of a path without boundaries."""
    checked, tolerance = (
        functools.partial(values_of, "rate", rate),
        1e-10 if span.dtype == np.float64 else 1e-5,
    )
    process = {"lower": -inf, "upper": inf, "x0": 0, "weights": None, "sigma": 1, "leak": 0, "sv": 0}
    problem = read(**process, t=span, drift=checked, breaks=(), tolerance=tolerance)
    rooms, found = _refinement.rooms(None, 0)
    breaks = _breaks.find(problem, found)
    search = functools.partial(
        _best_attempt, problem.without_derivatives(), held(breaks), _probe.of(problem), rooms[-1]
    )
    attempt = per_law(problem.is_eager, search, is_fixed=True)
    error, is_refused = _refinement.verdict(attempt, breaks.lost, breaks.boundary_jumps, problem.tolerance)
    if is_outside_any_trace() and jax.device_get(is_refused):
        raise ValueError(
            f"rate has too many jumps, or is too rough: the error of its integral is {error:.1g}"
        )
    panels = panels_of(attempt.layout, breaks.times)
    rates = _series.on_panels(problem, panels, breaks.impulses)[0].drift
    return Discount(panels, attempt.layout.used, _integrated(panels, rates, is_refused))


def _holding(starts: Array, used: Array, time: Array) -> Array:
    """The index of the panel that a piece from this time lies in."""
    return jnp.minimum((time + 2 * slack(time) >= starts[1:]).sum(dtype=np.int32), used - 1)


def discounted_exit(solution: Solution, row: Array, t: Array, side: Array, discount: Discount) -> Array:
    """The arguments are as in `_times`. The result is NaN for a time in a law's tail."""
    nodes, used, starts = _NODES.astype(t.dtype), solution.used[row], solution.panels.start[row]
    own = jnp.where(np.arange(len(starts), dtype=np.int32) < used, starts, inf)
    others = discount.panels.start
    is_new = (abs(others[:, None] - own) > slack(others)[:, None]).all(1) & (jnp.diff(others, prepend=0) > 0)
    edges = jnp.sort(jnp.concatenate([own, jnp.where(is_new, others, inf)]))
    edges = jnp.append(edges, inf)

    def exponents(index: Array, times: Array) -> Array:
        panel = Panel(*(x[index] for x in discount.panels))
        return -polynomials.at(discount.series[index], panel.coordinate(times))

    def of_piece(turn: Array) -> Array:
        start, end = row_of(edges, turn), row_of(edges, turn + 1)
        index = _holding(starts, used, start)
        panel = _times.panel_of(solution, row, index)
        first, last = panel.coordinate(jnp.stack([start, jnp.where(end < t, end, t)]))
        s = first + (last - first) * nodes
        factors = jnp.exp(
            at_most(exponents(_holding(others, discount.used, start), panel.time(s)), _times.most_growth(t))
        )
        density = polynomials.at(_times.density_in(solution, row, index, side), s)
        return (last - first) * times_table(density * panel.pace(s) * factors, _WEIGHTS)

    value = _times.at_once(solution, row, t, side) + sum_over(of_piece, (edges < t).sum(dtype=np.int32))
    rank = jnp.arange(len(others), dtype=np.int32)
    by_ends = exponents(rank, jnp.minimum(discount.panels.end, t))
    growth = held(jnp.where((rank < discount.used) & (others < t), by_ends, 0).max())
    is_bad = jnp.isnan(discount.series[0, 0])
    if tail := _times.tail_of(solution, row):
        is_bad |= t > tail.start
    return spoilt(is_bad, _times.as_discounted(value, solution.error[row], growth))
