"""Exact draws of the exit time and side.

First decide whether the path ever leaves. If so, propose a passage through one line as if the other were
absent, which has an inverse Gaussian law, and accept it with the probability that the other line was not
touched before. At least half of the proposals are accepted, for any wedge.
"""

import functools
import math
from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import Real, check_key, check_shape, is_traced
from wedgejax._choice import density
from wedgejax._choice.edges import any_nan
from wedgejax._engine.elementwise import over_batch
from wedgejax._engine.regimes import Regime, overwrite
from wedgejax._engine.task import Arrays, Program, is_within
from wedgejax._formulas.wedge import Lines, scale, standardise
from wedgejax._jax.types import is_on_host
from wedgejax._questions.checked import checked
from wedgejax._questions.quantile import as_quantile

# The probability that this many proposals are all rejected is below 1e-30. The time is then NaN.
MAX_PROPOSALS = 100


class Exit(NamedTuple):
    """The time and side of each drawn exit, or (inf, 0) for none. Both fields have the shape of the draw."""

    time: Array
    """When the path touched a line."""
    side: Array
    """1 for the upper line, -1 for the lower and 0 for neither."""


def _uniforms(seed: Arrays, turn: Array, like: Array) -> Array:
    """Four uniform numbers for each element, along a new first axis.

    Each element has its own seed, so its numbers do not depend on how the batch is split.
    """

    def draw(*words: Array) -> Array:
        key = jax.random.wrap_key_data(jnp.stack(words), impl="threefry2x32")
        return jax.random.uniform(jax.random.fold_in(key, turn), (4,), like.dtype)

    for _ in range(like.ndim):
        draw = jax.vmap(draw, out_axes=1)
    return draw(*seed)


def _passage_time(speed: Array, gap: Array, normal: Array, uniform: Array) -> Array:
    """An inverse Gaussian draw, by the method of Michael, Schucany and Haas.

    JAX's `wald` is not used because it suffers from cancellation, and needs speed > 0.
    """
    half_square = normal**2 / (2 * gap)
    pace = speed + half_square + jnp.sqrt(half_square) * jnp.sqrt(half_square + 2 * speed)
    return jnp.where(uniform * (pace + speed) <= pace, gap / pace, gap / speed * (pace / speed))


def _propose(turn: Array, a1: Array, b1: Array, a2: Array, b2: Array, *seed: Array) -> Arrays:
    """A proposed time, or NaN if it is rejected, and its side."""
    for_side, for_normal, for_root, for_acceptance = _uniforms(seed, turn, a1)
    log_lower, log_upper = (
        jnp.where(b == inf, -inf, -2 * jnp.maximum(a, 0) * b) for a, b in ((a1, b1), (a2, b2))
    )
    upper = for_side < jax.nn.sigmoid(log_upper - log_lower)
    lines = Lines(a1, b1, a2, b2, a1).mirrored(~upper)
    time = _passage_time(abs(lines.a2), lines.b2, math.sqrt(2) * lax.erf_inv(for_normal), for_root)
    wedge = scale(lines.until(time))
    # The acceptance probability is flux/gap: the exit density with both lines, divided by the density with
    # the upper line alone.
    accepted = (wedge.end_width > 0) & (for_acceptance * wedge.upper_gap < density.upper_flux(wedge).value)
    return jnp.where(accepted, time, jnp.nan), jnp.where(upper, 1, -1).astype(np.int32)


def _prepare(_: Program, *parameters: Array) -> Arrays:
    """The standard lines, and the probability of never leaving them."""
    lines = standardise(*parameters)
    zero = jnp.zeros((), lines.t.dtype)
    return *lines, density.bridge_survival(*lines[:4], zero + inf, zero, zero, zero + 1)


def _draw(program: Program, *arguments: Array) -> Arrays:
    """A drawn time and side, from the results of `_prepare` and then those of `_random_numbers`."""
    lines = Lines(*arguments[:5])
    never, uniform, *seed = arguments[5:]
    leaves = (uniform >= never) & ~lines.starts_outside

    def pending(state: tuple[Array, Arrays]) -> Array:
        return leaves & jnp.isnan(state[1][0])

    def goes_on(state: tuple[Array, Arrays]) -> Array:
        return (state[0] < MAX_PROPOSALS) & pending(state).any()

    def again(state: tuple[Array, Arrays]) -> tuple[Array, Arrays]:
        turn, draws = state
        proposal = Regime(functools.partial(_propose, turn))
        return turn + 1, overwrite(program, draws, [pending(state)], [proposal], (*lines[:4], *seed))

    none: Arrays = jnp.full_like(never, jnp.nan), jnp.zeros_like(never, np.int32)
    start = jnp.zeros((), np.int32), none
    time, side = lax.while_loop(goes_on, again, start)[1]
    time = jnp.where(lines.starts_outside, 0, jnp.where(leaves, time, inf))
    side = jnp.where(lines.starts_outside, jnp.where(lines.starts_above, 1, -1), side)
    time = jnp.where(any_nan(*lines), jnp.nan, jnp.where(time > lines.t, inf, time))
    return time, jnp.where(time < inf, side, 0)


@functools.partial(jax.jit, static_argnums=(1, 2))
def _generate(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> Arrays:
    first_key, second_key = jax.random.split(key)
    return jax.random.uniform(first_key, shape, dtype), jax.random.bits(second_key, (2, *shape), np.uint32)


def _random_numbers(key: Array, shape: tuple[int, ...], dtype: np.dtype) -> tuple[Any, ...]:
    """A uniform number and two words of seed for each draw.

    With JAX's default generator, a short array of random numbers is a prefix of a longer one from the same
    key. So on a CPU without `jit`, this generates one of a few fixed lengths and cuts it to size. Otherwise
    every new shape would compile a program.
    """
    size = math.prod(shape)
    is_default = jax.threefry_partitionable.value
    is_small = is_within(size, 2**20) and size > 0
    if is_on_host(key) and is_default and jax.random.key_impl(key) == "threefry2x32" and is_small:
        length = max(2**12, 4 ** math.ceil(math.log(size, 4)))
        uniform, words = _generate(key, (length,), dtype)
        if is_on_host(uniform):
            seed = np.asarray(words).ravel()[: 2 * size].reshape(2, *shape)
            return np.asarray(uniform)[:size].reshape(shape), *seed
    uniform, words = _generate(key, shape, dtype)
    return uniform, *words


def exit_for_certain(key: Array, lines: Lines) -> Exit:
    """A draw, given that the path leaves at some time."""
    random = _random_numbers(key, lines.t.shape, lines.t.dtype)
    return Exit(*over_batch(_draw, *lines, jnp.zeros_like(lines.t), *random, results=[float, np.int32]))


@checked
def sample_exit(
    key: Array,
    a1: Real,
    b1: Real,
    a2: Real,
    b2: Real,
    t: Real = inf,
    *,
    shape: int | Sequence[int] | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
) -> Exit:
    """Draw exit times and sides exactly, with no time step.

    The other arguments are those of `survival`. A drawn time is differentiated as a quantile of the exit
    time, at a fixed probability (implicit reparameterisation). So the gradient of a sample mean is unbiased
    for a continuous function of the time alone, if every path leaves.

    That gradient is biased for a function of the side, and for a function that jumps, as at a horizon `t`:
    it misses the paths that change sides or cross the horizon. For those, differentiate `exit_probability`,
    `mean_exit_time` or `discounted_exit`. Or hold the draws fixed, and weigh your function by the gradient
    of `log_exit_density`, or of `log_survival` for a path that is still inside.

    Args:
        key: A JAX random key.
        shape: The shape of the result. By default, that of the parameters.

    Returns:
        The named tuple `(time, side)`, with side 1 for the upper line and -1 for the lower. A path that is
        still inside at `t` gives `(inf, 0)`.

    Examples:
        >>> time, side = wedgejax.sample_exit(jax.random.key(0), 0, 3, 0, 1, shape=(100_000,))
        >>> print(f"{time.mean():.1f} {(side == 1).mean():.2f}")
        3.0 0.75
    """
    parameters: Any = a1, b1, a2, b2, t, x0, drift, sigma
    prepared = over_batch(_prepare, *parameters, results=[float] * 6)
    random = _random_numbers(check_key(key), check_shape(shape, prepared[0].shape), prepared[0].dtype)
    time, side = over_batch(_draw, *prepared, *random, results=[float, np.int32])
    if any(map(is_traced, parameters)):
        time = as_quantile(standardise(*parameters).until(time), jnp.zeros((), time.dtype), False)
    return Exit(time, side)
