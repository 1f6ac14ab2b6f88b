"""Exact draws of the exit from a corridor.

First a free path is drawn at the knots. Between two knots it is a Brownian bridge. The time change s = u·h/(h
- u), for the time u into a segment of length h, turns that bridge into Brownian motion in a wedge with an
infinite horizon. So one uniform number decides whether each bridge exits, and only the first bridge that does
needs an exit time drawn from its wedge.
"""

import functools
from collections.abc import Sequence
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax import _arguments
from wedgejax._arguments import Real
from wedgejax._choice import density
from wedgejax._engine import roots
from wedgejax._formulas.wedge import Lines
from wedgejax._jax.rules import Partial, with_derivatives_of
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import either
from wedgejax._questions.inversion import over_density
from wedgejax._questions.sampling import Exit, exit_for_certain
from wedgejax.piecewise import _inputs, _ties
from wedgejax.piecewise._corridor import Segment, build
from wedgejax.piecewise._functions import log_exit_density, log_survival
from wedgejax.piecewise._inputs import Monitoring, Named
from wedgejax.piecewise._layout import Layout
from wedgejax.piecewise._shards import in_shards


def sample_exit(
    key: Array,
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    shape: int | Sequence[int] | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
) -> Exit:
    """Draw exit times and sides exactly, with no time step.

    The arguments are those of `survival`, with the `key` and `shape` of `wedgejax.sample_exit`. The result
    and its derivatives are as there. An exit at a jump or at a look has the derivatives of its knot's time.

    Examples:
        >>> key, looks = jax.random.key(0), [0, 0.5, 1]
        >>> time, side = wedgejax.piecewise.sample_exit(key, looks, -1, 1, shape=5000, monitoring="discrete")
        >>> print(jnp.unique(time))
        [0.5 1.  inf]
    """
    return _sample(**locals())


@shielded
def _sample(key: Array, shape: Any, monitoring: str, **values: Any) -> Exit:
    arrays, least, dtype = _inputs.check(values, _inputs.is_continuous(monitoring))
    key = _arguments.check_key(key)
    shape = _arguments.check_shape(shape, least)
    if 0 in shape:
        return Exit(jnp.zeros(shape, dtype), jnp.zeros(shape, np.int32))
    time, side, knot = _draw(_inputs.is_continuous(monitoring), shape, key, arrays)
    if any(map(_arguments.is_traced, arrays.values())):
        arrays.pop("t", None)
        time = _at_fixed_rank(monitoring, time, knot, {name: jnp.asarray(x) for name, x in arrays.items()})
    return _arguments.cast_floats(Exit(time, side), dtype)


class _Fate(NamedTuple):
    """The first knot at or after which a path leaves, and the wedge that it does so from."""

    knot: Array  # (paths,): the knot's index, or -1 if the path never leaves
    is_cut: Array  # (paths,): whether it leaves at the knot itself
    wedge: Lines  # (paths,): the wedge of its bridge, after the time change


def _follow(key: Array, corridor: Segment, count: int) -> _Fate:
    """Where each of `count` free paths first leaves the corridor."""

    def step(state: tuple[Array, _Fate], inputs: tuple[Array, Segment]) -> tuple[tuple[Array, _Fate], None]:
        x, fate = state
        index, segment = inputs
        first_key, second_key = jax.random.split(jax.random.fold_in(key, index))
        y = x + jnp.sqrt(segment.length) * jax.random.normal(first_key, x.shape, x.dtype)

        moves = segment.length > 0
        zero = jnp.zeros_like(x)
        length = jnp.where(moves, segment.length, 1)
        has_floor, has_ceiling = segment.is_bounded
        wedge = Lines(
            (y - segment.end.low) / length,
            jnp.where(segment.has_line.low, x - segment.start.low, jnp.inf),
            (segment.end.high - y) / length,
            jnp.where(segment.has_line.high, segment.start.high - x, jnp.inf),
            zero + jnp.inf,
        )
        stays = density.bridge_survival(*wedge, zero, zero, zero + 1)

        is_above = has_ceiling & (x >= segment.kept.high)
        is_cut = is_above | has_floor & (x <= segment.kept.low)
        leaves = is_cut | moves & (jax.random.uniform(second_key, x.shape, x.dtype) >= stays)
        # A path that is cut off gets a wedge in which it starts on the line that cut it, which records its
        # side.
        on_a_line = wedge._replace(b1=is_above.astype(x.dtype), b2=(~is_above).astype(x.dtype))
        here = _Fate(jnp.full_like(fate.knot, index), is_cut, either(is_cut, on_a_line, wedge))
        return (y, either((fate.knot < 0) & leaves, here, fate)), None

    zero = jnp.zeros(count, corridor.time.dtype)
    none = _Fate(jnp.full(count, -1, np.int32), zero > 0, Lines(*[zero] * 5))
    return lax.scan(step, (zero, none), (jnp.arange(len(corridor.time), dtype=np.int32), corridor))[0][1]


@functools.partial(jax.jit, static_argnums=(0, 1))
def _draw(
    is_continuous: bool, shape: tuple[int, ...], key: Array, arrays: Named
) -> tuple[Array, Array, Array]:
    """The times, the sides, and for each exit the index of the knot that it is at, or -1."""
    layout = Layout.of(shape, arrays)
    generator = jax.random.key_impl(key)
    seeds = jax.random.key_data(jax.random.split(key, layout.corridors))
    # Devices share out the corridors, each with its own seed. All the draws from one stay together.
    given = {name: lax.stop_gradient(x) for name, x in arrays.items()}
    given |= {"seed": seeds.reshape(*layout.batch, -1)}
    horizon = given.pop("t", None)
    own_axes = _inputs.own_axes(given) | {"seed": 1}
    time, side, knot = in_shards(Partial(_draw_all, is_continuous, generator, layout), given, own_axes)
    if horizon is not None:
        last = given["times"][..., -1]
        is_wrong = jnp.isnan(horizon) | (horizon > last + _ties.slack(last))
        is_late = time > horizon + jnp.where(knot >= 0, _ties.slack(horizon), 0)
        time = jnp.where(is_wrong, jnp.nan, jnp.where(is_late | (horizon < 0), inf, time))
    return time, jnp.where(time < inf, side, 0), knot


def _draw_all(
    is_continuous: bool, generator: Any, whole: Layout, arrays: Named
) -> tuple[Array, Array, Array]:
    """The results of `_draw` for one device's shard of the `whole` batch, without a horizon."""
    seeds = arrays.pop("seed")
    batch = seeds.shape[:-1]
    axes = zip(whole.shape, whole.batch, batch, strict=True)
    shape = tuple(length if corridors == 1 else own for length, corridors, own in axes)
    layout = Layout(shape, batch)

    def one(key: Array, given: Named) -> tuple[Array, Array, Array]:
        first_key, second_key = jax.random.split(key)
        corridor = build(_ties.join_knots(given), given["drift"][:0], is_continuous, has_ties=True)
        fate = _follow(first_key, corridor, layout.questions)
        times = corridor.source.time
        time = times[fate.knot]
        side = jnp.where(fate.wedge.b2 == 0, 1, -1).astype(np.int32)
        if is_continuous:
            late, side = exit_for_certain(second_key, fate.wedge)
            length = jnp.diff(times, append=times[-1:])[fate.knot]
            time += jnp.where(fate.is_cut, 0, length / (1 + corridor.length[fate.knot] / late))
        time = jnp.where(_inputs.mistakes(given, {}), jnp.nan, jnp.where(fate.knot < 0, inf, time))
        return time, side, jnp.where(fate.is_cut, fate.knot, -1)

    keys = jax.random.wrap_key_data(seeds.reshape(layout.corridors, -1), impl=generator)
    rows = layout.rows(arrays)
    rows = {name: jnp.broadcast_to(x, (layout.corridors, *x.shape[1:])) for name, x in rows.items()}
    return jax.tree.map(layout.from_rows, jax.vmap(one)(keys, rows))


def _at_fixed_rank(monitoring: str, time: Array, knot: Array, arrays: Named) -> Array:
    """The drawn times, with derivatives attached.

    An exit at a knot moves with that knot. Any other moves so that the survival probability at its time stays
    fixed.
    """
    knots = np.arange(arrays["times"].shape[-1], dtype=knot.dtype)
    is_own = (knot[..., None] == knots) & (time[..., None] < inf)
    twin = jnp.where(is_own, arrays["times"], 0).sum(-1)
    if monitoring == "continuous":
        between_knots = jnp.where((knot < 0) & (time < inf), time, 0)
        rising, run = (Partial(f, tuple(arrays)) for f in (_minus_log_survival, _survival_over_density))
        level = jnp.zeros_like(time)  # only its derivative counts
        twin += roots.as_root(rising, between_knots, level, *arrays.values(), inverse_slope=run)
    return with_derivatives_of(time, twin)


def _minus_log_survival(names: Sequence[str], t: Array, *arrays: Any) -> Array:
    return -log_survival(t=t, **dict(zip(names, arrays, strict=True)))


def _survival_over_density(names: Sequence[str], minus_log_survival: Array, t: Array, *arrays: Any) -> Array:
    return over_density(-minus_log_survival, log_exit_density(t=t, **dict(zip(names, arrays, strict=True))))
