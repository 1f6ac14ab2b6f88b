"""The distribution of the response time and side, averaged over whatever varies between trials."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._engine.elementwise import over_batch
from wedgejax._engine.task import Arrays, Program
from wedgejax._formulas.wedge import Lines
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import add_up, capped, first_of, floored, spoilt
from wedgejax._numerics.special import log_add
from wedgejax._questions import inversion, sampling
from wedgejax.decision import _one_start, _starts
from wedgejax.decision._model import Model

# The numerical error to allow for in the log of a probability. A quantile need not resolve anything smaller.
NOISE = {"float64": 1e-9, "float32": 1e-5}


def _over_starts(law: Callable[[Model], Array], model: Model) -> Array:
    """The log of a density or probability averaged over the starts. law(model) is its log for one start."""
    return law(model) if model.half_range is None else _starts.log_mean(law, model)


def over_sides(law: Callable[[Model], Array], by_side: bool, model: Model) -> Array:
    """The log of a density or probability, averaged over the starts.

    law(model) is its log for the upper line and one start. Unless `by_side`, the lower line's part is added.
    """
    if by_side:
        return _over_starts(law, model.broadcast)
    return log_add(*_over_starts(law, model.both_ways))


@functools.partial(jax.jit, static_argnums=1)
def log_density(model: Model, by_side: bool) -> Array:
    """The log density of a response: at the upper line if `by_side`, and otherwise at either."""
    return over_sides(_one_start.log_upper_density, by_side, model)


@functools.partial(jax.jit, static_argnums=1)
def log_probability(model: Model, by_side: bool) -> Array:
    return capped(over_sides(_one_start.log_upper_exit, by_side, model), 0)


@jax.jit
def log_survival(model: Model) -> Array:
    if model.half_range is None:
        return capped(_one_start.log_survival(model.broadcast), 0)
    halves = _starts.log_mean(_one_start.log_survival, model.both_ways, is_survival=True)
    return capped(log_add(*halves), 0)


def _law(structure: jax.tree_util.PyTreeDef, by_side: bool, *leaves: Array) -> inversion.Law:
    """The distribution of the response time, for a model that is given as a flattened pytree."""
    model = jax.tree.unflatten(structure, leaves)
    return inversion.Law(
        log_probability=lambda t: log_probability(model.until(t), by_side),
        log_density=lambda t: log_density(model.until(t), by_side),
    )


def _search(
    law: Callable[..., inversion.Law], _: Program, log_p: Array, end: Array, *leaves: Array
) -> Arrays:
    """The quantile of law(*leaves), and the log of that law's total probability."""
    lines = Lines(*leaves[:5])
    # The guess is the mean exit time between level bounds without drift. The second term makes it NaN if any
    # parameter is NaN.
    guess = lines.b1 * lines.b2 + 0 * add_up(leaves)
    noise = NOISE[end.dtype.name] / 1000
    return inversion.search(law(*leaves), log_p, end, lambda _: guess, noise)


@functools.partial(jax.jit, static_argnums=(1, 2))
def quantile(model: Model, by_side: bool, is_conditional: bool) -> Array:
    """The time by which a response has the probability p. The model carries p in place of `lines.t`."""
    model = model.broadcast
    leaves, structure = jax.tree.flatten(model)
    law = Partial(_law, structure, by_side)
    log_p = inversion.log_of_probability(model.lines.t)
    if is_conditional:
        log_p = inversion.as_share(
            log_p, log_probability(model.until(jnp.full_like(log_p, jnp.inf)), by_side)
        )
    end = model.lines.meeting_time + (0 if model.delay_range is None else model.delay_range)
    search = Partial(_search, law)
    time, log_total = over_batch(search, log_p, end, *leaves, results=[float, float], needs_rows=True)
    rounding = inversion.rounding_of_total(log_total, by_side)
    edges = inversion.edges(log_p, log_total, end, above=NOISE[end.dtype.name], below=rounding)
    if is_conditional:
        edges.insert(1, (model.lines.t == 1, end))
    settled, edge = first_of(*edges)
    return jnp.where(settled, edge, inversion.as_quantile(law, jnp.where(settled, 0, time), log_p, *leaves))


def draw(key: Array, model: Model, shape: tuple[int, ...]) -> sampling.Exit:
    """Exact responses, in which each trial draws its own drift, start and delay."""
    a1, b1, a2, b2, t = model.lines
    dtype = model.lines.t.dtype
    key, *keys = jax.random.split(key, 4)
    if model.variance is not None:
        is_fixed = model.variance == 0
        deviation = jnp.where(is_fixed, 0, jnp.sqrt(jnp.where(is_fixed, 1, model.variance)))
        drift = deviation * jax.random.normal(keys[0], shape, dtype)
        a1, a2 = a1 + drift, a2 - drift
    if model.half_range is not None:
        start = model.half_range * jax.random.uniform(keys[1], shape, dtype, -1, 1)
        b1, b2 = floored(b1 + start, 0), floored(b2 - start, 0)
    time, side = sampling.sample_exit(key, a1, b1, a2, b2, shape=shape)
    if model.delay_range is not None:
        time += model.delay_range * jax.random.uniform(keys[2], shape, dtype)
    time = spoilt(jnp.isnan(t), jnp.where(time > t, jnp.inf, time))
    return sampling.Exit(time, jnp.where(time < jnp.inf, side, np.int32(0)))
