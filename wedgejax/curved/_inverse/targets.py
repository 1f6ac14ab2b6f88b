"""Check the wanted probabilities of an exit, and find from them where the first panels should go."""

from collections.abc import Callable
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.types import is_known
from wedgejax._numerics.floats import slack
from wedgejax.curved._equation import Form
from wedgejax.curved._inputs import CURVES, Problem, problem_of, read_numbers, values_of
from wedgejax.curved._process import SAMPLES, earliest, even_times
from wedgejax.curved._refinement import accepted
from wedgejax.curved._survey import Survey, panels_for_a_unit

Target = Callable[[Array], Real] | None

_EARLY = 192  # the times before the first even one, which are spaced geometrically
EVEN = slice(_EARLY, _EARLY + SAMPLES)  # the place of the `even_times` in the `grid`


def read(lower: Target, upper: Target, **given: Any) -> Problem:
    """The problem. Its functions `lower` and `upper` are the targets, and its setting has no boundaries."""
    targets = {name: x for name, x in (("lower", lower), ("upper", upper)) if x is not None}
    if not targets:
        raise ValueError("lower and upper are both None. Give at least one as a function of time")
    for name, target in targets.items():
        if not callable(target):
            raise TypeError(
                f"{name} must be a function that gives the probability of an exit through that side by each"
                f" time, or None for no boundary there, not {type(target).__name__}"
            )
    rates = {name: given.pop(name) for name in CURVES[2:] if callable(given[name])}
    numbers = read_numbers(given | {"weights": None, "lower": -inf, "upper": inf}, targets | rates)
    problem = problem_of(numbers, rates)
    results = [values_of(name, target, problem.span[None] / 2) for name, target in targets.items()]
    return problem._replace(
        functions=targets | rates,
        onset=grid(problem.span)[0],
        form=Form(tuple(map(CURVES.index, targets))),
        is_eager=problem.is_eager and is_known(results),
    )


def process_of(problem: Problem) -> Problem:
    """The same process without boundaries, which can be sampled as for `solve`."""
    return problem._replace(
        functions={name: f for name, f in problem.functions.items() if name in CURVES[2:]}
    )


def sample(problem: Problem, times: Array) -> list[Any]:
    """Each target at these times, which may have any shape. A constant may give a single value."""
    names = (CURVES[side] for side in problem.form.sides)
    return [values_of(name, problem.functions[name], times.ravel()) for name in names]


def stacked(samples: list[Any], times: Array) -> Array:
    """The result of `sample`, as (side, *times.shape)."""
    return jnp.stack([jnp.broadcast_to(x, times.size).reshape(times.shape) for x in samples])


def least(like: Array) -> float:
    """The probability of an exit from which on a boundary is found. Before that it is extrapolated."""
    return 1e-20 if like.dtype == np.float64 else 1e-10


def noise(tolerance: Array) -> Array:
    """By how much a target may be off. It may come from a law, which has a tolerance of its own."""
    return jnp.maximum(tolerance, 1e-7)


@hurried_jit
def grid(span: Array) -> Array:
    """The times at which the targets are checked and surveyed."""
    even = even_times(span)
    depths = np.linspace(1, 0, _EARLY, endpoint=False, dtype=span.dtype)
    return jnp.concatenate([even[0] * (1000 * earliest(span) / even[0]) ** depths, even, span[None]])


class Faults(NamedTuple):
    """For each side, the first time at which its target has each fault; inf if it has none."""

    is_survival: Array
    is_not_0: Array
    leaves_range: Array
    falls: Array
    exceeds: Array
    stays_level: Array


_COMPLAINTS = {
    "is_survival": "{name} looks like a survival curve, as it is 1 near t = 0. Give the probability of an"
    " exit by each time, which is 1 minus the survival probability",
    "is_not_0": "{name} must start from 0, as no path leaves at once, but is {value:.4g} at t = {time:.2g}",
    "leaves_range": "{name} must be a probability, but is {value:.10g} at t = {time:.4g}",
    "falls": "{name} falls near t = {time:.4g}, but the probability of an exit by each time can only rise",
    "exceeds": "lower and upper add up to more than 1 from t = {time:.4g} on",
    "stays_level": "{name} stays level from t = {time:.4g} on, but some paths always leave through a"
    " continuous boundary. Let it keep rising, however slowly, or shorten the horizon t",
}


def faults(times: Array, exits: Array, tolerance: Array) -> Faults:
    """The faults, from the targets on the `grid`."""
    margin, is_first = noise(tolerance), np.arange(len(times)) == 0
    rises = jnp.diff(exits, append=exits[:, -1:] + 1)
    falls = (rises < -margin / len(times)) & (jnp.minimum(rises, 0).sum(1, keepdims=True) < -margin)
    # Behind a boundary that runs away a target fades out, and is then level by rounding. That is no fault.
    before, earlier = (jnp.pad(rises[:, :-lag], [(0, 0), (lag, 0)]) for lag in (2, 3))
    is_sudden = (before > float(jnp.finfo(times.dtype).eps) ** 0.6 * exits) & (4 * before > earlier)
    flags = Faults(
        is_survival=is_first & (abs(exits - 1) < 0.01) & (exits[:, -1:] <= exits),
        is_not_0=is_first & (abs(exits) > accepted(tolerance)),
        leaves_range=~((exits >= -margin) & (exits <= 1 + margin)),
        falls=falls,
        exceeds=jnp.broadcast_to(exits.sum(0) > 1 + margin, exits.shape),
        stays_level=(rises == 0) & is_sudden & (exits > margin) & (exits.sum(0) < 1 - margin),
    )
    return Faults._make(jnp.where(x, times, inf).min(-1) for x in flags)


def complain(problem: Problem, found: Faults) -> None:
    """Raise the error for the first fault, if there is one."""
    for fault, times in jax.device_get(found)._asdict().items():
        if (time := times.min()) < inf:
            name = CURVES[problem.form.sides[times.argmin()]]
            value = np.ravel(jax.device_get(problem.functions[name](jnp.asarray([time]))))[0]
            raise ValueError(_COMPLAINTS[fault].format(name=name, time=time, value=value))


def survey(times: Array, exits: Array, leak: Array, tolerance: Array) -> Survey:
    """The survey, with one unit of work for each panel."""
    total, floor = exits.sum(0), 100 * least(times)
    left = jnp.maximum(1 - total, tolerance / 10)
    end = jnp.where(left > tolerance / 10, times[-1], times).min()
    # A target that rises like a power of time would take many decades to rise from the floor.
    first = jnp.maximum(
        jnp.where(total > floor, times, end).min(), jnp.where(total > tolerance / 100, times, end).min() / 100
    )
    is_counted = (times[1:] >= first) & (times[1:] <= end) & (jnp.diff(times) > 8 * slack(times[1:]))
    weights = jnp.maximum(total[1:], floor) ** (1 / 24) * panels_for_a_unit(tolerance)
    kinds = [
        abs(jnp.diff(jnp.log(jnp.maximum(exits, floor)))).max(0) / 4,  # exits become less rare
        weights * jnp.diff(jnp.log(times)) / 1.8,  # the paths spread
        weights * abs(jnp.diff(jnp.log(left))) / 2.5,  # they die out
        weights * abs(leak) * jnp.diff(times) / 4,  # the leak erases the memory of the start
    ]
    work = jnp.where(is_counted, jnp.minimum(jnp.nan_to_num(jnp.sqrt(sum(x**2 for x in kinds))), 4), 0)
    before = jnp.where(times < first, times, times[0]).max()  # one panel leads up to this time
    work = jnp.pad(work.cumsum(), (1, 0)) + jnp.minimum(times / before, 1)
    return Survey(jnp.pad(times, (1, 0)), jnp.pad(work, (1, 0)), end)
