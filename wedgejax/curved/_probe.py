"""Judge whether the panels also resolve how the user's functions change with their parameters.

A bump or a wave whose height is 0 needs no panels for the law, but does for the derivative in that height.
The probe is one function of time with all such features: the curves' derivative along a random direction.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import along_any_direction, has_forward_derivative
from wedgejax._jax.tracing import hoist
from wedgejax._jax.types import held, is_outside_any_trace, is_traced_float
from wedgejax._numerics.floats import slack
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved import _series
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import ANY_LAW
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import even_times

# For each function, its values and their derivatives at some times.
Probe = Callable[[Array], tuple[list[Array], list[Array]]]


class Readings(NamedTuple):
    """The probe at the `even_times`."""

    values: Array  # (time,): about 1 in size on average
    weights: Array  # (function,): the share of each function's derivative


def of(problem: Problem) -> Probe | None:
    """The problem's probe, which carries no derivatives; None if no traced parameter gives one."""
    if is_outside_any_trace() or not problem.functions:
        return None
    one = np.ones(1, problem.span.dtype)

    def at_one_time(time: Array) -> list[Array]:
        return [jnp.asarray(f(time), one.dtype).reshape(()) for f in problem.functions.values()]

    hoisted, constants, _ = hoist(at_one_time, one)
    moving, fixed = [i for i, x in enumerate(constants) if is_traced_float(x)], held(constants)

    def probe(times: Array) -> Any:
        return along_any_direction(
            lambda *x: jax.vmap(lambda t: hoisted(t, *x))(times[:, None]), fixed, moving
        )

    is_useful = moving and has_forward_derivative(functools.partial(hoisted, one), fixed, moving)
    return probe if is_useful else None


def _combined(weights: Array, slopes: list[Array]) -> Array:
    return jnp.nan_to_num(sum(w * x for w, x in zip(weights, slopes, strict=True)), posinf=0, neginf=0)


@hurried_jit
def _readings(values: list[Array], slopes: list[Array]) -> Readings:
    """The readings, from the probe's results at the `even_times`."""
    level, size = jnp.nan_to_num(abs(jnp.array([values, slopes])), posinf=0).mean(-1)
    # The weights differ so that mirrored boundaries do not cancel. A derivative may be mere rounding.
    shares = 0.7 ** np.arange(len(size), dtype=size.dtype)
    weights = jnp.where(size > 100 * jnp.finfo(size.dtype).eps * level, shares / size, 0)
    return Readings(_combined(weights, slopes), weights)


@functools.partial(hurried_jit, level=1, small=ANY_LAW)
def _misses(found: Readings, slopes: list[Array], used: Array, panels: Panel, span: Array) -> Array:
    """The share of the probe that each panel's series misses. The slopes are the probe's at the nodes."""
    series = polynomials.through(_combined(found.weights, slopes).reshape(len(panels.start), -1))
    times = even_times(span)
    index, own = panels.holding(times, used)
    gaps = abs(polynomials.by_recurrence(series[index], own.coordinate(times)) - found.values)
    is_inside = jnp.minimum(times - own.start, own.end - times) > 4 * slack(times)  # a break has either value
    size = jnp.maximum(abs(found.values).sum(where=is_inside), jnp.finfo(span.dtype).eps)
    return jnp.zeros_like(panels.start).at[index].add(jnp.where(is_inside, gaps, 0)) / size


def judge(probe: Probe | None, span: Array) -> Callable[[Panel, Array], Any]:
    """A function from panels, and the number in use, to the share of the probe that each one misses."""
    if probe is None:
        return lambda panels, _: np.zeros(len(panels.start), span.dtype)
    found = _readings(*probe(even_times(span)))
    return lambda panels, used: _misses(
        found, probe(_series.sampling_times(panels)[0])[1], used, panels, span
    )
