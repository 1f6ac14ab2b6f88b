"""Means and quantiles of the exit from a corridor."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from wedgejax import _arguments
from wedgejax._arguments import Real, Side
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held
from wedgejax._numerics.floats import capped, first_of
from wedgejax._questions import inversion
from wedgejax.piecewise import _inputs
from wedgejax.piecewise._inputs import Monitoring
from wedgejax.piecewise._quantities.density import EXIT_DENSITY
from wedgejax.piecewise._quantities.exits import EXIT_MOMENT, EXIT_PROBABILITY
from wedgejax.piecewise._quantities.survival import SURVIVAL
from wedgejax.piecewise._shards import in_shards
from wedgejax.piecewise._solve import TOLERANCE, solve


def mean_exit_time(
    times: Real,
    lower: Real,
    upper: Real,
    t: Real | None = None,
    *,
    side: Side | None = None,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    r"""$E[\min(\tau, t)]$, with the arguments of `exit_probability`.

    With a `side` it is the mean of $\tau$ given an exit on that side by `t`, and NaN if there is none.
    """
    return _mean(**locals())


@shielded
def _mean(**values: Any) -> Array:
    log_moment = solve(EXIT_MOMENT, True, **values)
    times = _arguments.as_real("times", values["times"])
    t = values["t"]
    t = jnp.asarray(times[..., -1] if t is None else _arguments.as_real("t", t), log_moment.dtype)
    if values["side"] is None:
        return capped(jnp.exp(log_moment) + t * solve(SURVIVAL, False, **values), t)
    log_exit = solve(EXIT_PROBABILITY, True, **values)
    return capped(jnp.exp(log_moment - log_exit), t)


def exit_quantile(
    times: Real,
    lower: Real,
    upper: Real,
    p: Real,
    *,
    side: Side | None = None,
    conditional: bool = False,
    x0: Real = 0,
    drift: Real = 0,
    sigma: Real = 1,
    segment_sigma: Real | None = None,
    monitoring: Monitoring = "continuous",
    panels: int | None = None,
) -> Array:
    """The least time at which `exit_probability` reaches `p`; inf if it has not by the last knot.

    That is the time of a knot if a jump or a look carries it past `p`. If `conditional`, `p` is a share of
    the exits through `side` by the last knot, and the result is NaN if there are none.
    """
    return _quantile(**locals())


def _law(options: tuple[tuple[str, Any], ...], names: Sequence[str], *arrays: Array) -> inversion.Law:
    """The law of the exits from the corridor that these named arrays make."""
    values: dict[str, Any] = dict(options) | dict(zip(names, arrays, strict=True))
    return inversion.Law(
        log_probability=lambda t: solve(EXIT_PROBABILITY, True, t=t, **values),
        log_density=lambda t: solve(EXIT_DENSITY, True, t=t, **values),
    )


@shielded
def _quantile(monitoring: str, panels: int | None, conditional: bool, **values: Any) -> Array:
    options: dict[str, Any] = {"monitoring": monitoring, "panels": panels}
    if _arguments.check_side_name(values["side"]):
        options["side"] = values.pop("side")
    arrays, _, dtype = _inputs.check(values, _inputs.is_continuous(monitoring))
    invert = Partial(_invert, tuple(options.items()), _arguments.check_flag("conditional", conditional))
    time = in_shards(invert, arrays, _inputs.own_axes(arrays))
    return _arguments.cast_floats(time, dtype)


def _invert(options: tuple[tuple[str, Any], ...], is_conditional: bool, arrays: dict[str, Any]) -> Array:
    """The quantiles: first the earliest knot by which p is reached, and then a search up to that knot."""
    shape = _inputs.shape_of(arrays)
    arrays = dict(arrays)
    log_p = inversion.log_of_probability(jnp.broadcast_to(arrays.pop("p"), shape))
    law = Partial(_law, options, tuple(arrays))
    times = arrays["times"]
    if is_conditional:
        last_knot = jnp.broadcast_to(times[..., -1], shape)
        log_p = inversion.as_share(log_p, law(*arrays.values()).log_probability(last_knot))
    fixed = held([log_p, *arrays.values()])
    knots = jnp.moveaxis(jnp.broadcast_to(times, shape + times.shape[-1:]), -1, 0)
    level = fixed[0]
    known = law(*fixed[1:])
    noise = TOLERANCE[log_p.dtype.name] / 100

    reached = known.log_probability(lax.stop_gradient(knots))
    index = jnp.argmax(reached >= level - noise, 0)
    time = end = jnp.take_along_axis(knots, index[None], 0)[0]
    if _inputs.is_continuous(dict(options)["monitoring"]):
        last = lax.stop_gradient(end)
        if any(map(_arguments.is_hidden, fixed)):
            found, _ = inversion.search(known, level, last, lambda _: last, noise, last)
        else:
            found, _ = inversion.search_by_calls(known, level, last, noise)
        # If the search ends at the knot, the probability jumps past p there, unless p equals the probability
        # at the knot.
        at_knot = jnp.take_along_axis(reached, index[None], 0)[0]
        ends_at_knot = found > last * (1 - 16 * jnp.finfo(last.dtype).eps)
        is_at_knot = (last == 0) | ends_at_knot & (at_knot > level + 2 * noise)
        found = jnp.where((level == -jnp.inf) | (level >= at_knot), last, found)
        parameters = map(jnp.asarray, arrays.values())
        moving = inversion.as_quantile(law, jnp.where(is_at_knot, 0, found), log_p, *parameters)
        time = jnp.where(is_at_knot, end, moving)

    # The last of the edge cases, p equal to the total, is dropped: the code above has found its time.
    *edges, _ = inversion.edges(level, reached[-1], end, noise)
    settled, edge = first_of(*edges)
    return jnp.where(settled, edge, time)
