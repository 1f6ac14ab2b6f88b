"""Roots of elementwise equations in a positive unknown: a bracketed Newton iteration, and their derivatives.

JAX and optax have no root finder, and one from a library would see a single element under `vmap`.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._jax.primitives import Tangents
from wedgejax._jax.rules import Partial, holding, jvp, with_rule
from wedgejax._numerics.floats import at_least, at_most, once
from wedgejax._numerics.special import exp, log, log1m

MAX_STEPS = 150  # enough to cross the whole range of float64 and then bisect to its last digit
ROUGH_STEPS = 3  # secant steps in `improve`; they leave less error than its cheap model has itself


class Search(NamedTuple):
    """The state of a search for the x at which an increasing residual is 0.

    Make one with `start`, and call `advance` while it `goes_on`. `steps` is a scalar, and every other field
    has the shape of the batch.
    """

    point: Array  # the x to try next, or the root once `done`
    low: Array  # the bracket is [low, high]
    high: Array
    seen_low: Array  # whether the residual was negative at `low`
    seen_high: Array  # whether it was positive at `high`
    last_step: Array  # in log x
    last_value: Array  # of the residual, before the last step
    last_slope: Array  # of the residual in log x, before the last step
    done: Array
    steps: Array

    @property
    def goes_on(self) -> Array:
        return (self.steps < MAX_STEPS) & ~self.done.all()

    @property
    def trial(self) -> Array:
        """Where to evaluate the residual next. A finished element gets NaN, which costs least to evaluate."""
        return jnp.where(self.done, jnp.nan, self.point)

    @property
    def root(self) -> Array:
        """The root; NaN if none was wanted or found."""
        return jnp.where(self.done, self.point, jnp.nan)


def straighten(deficit: Array) -> tuple[Array, Array]:
    """log(log(1 + 1/deficit)), and its derivative in -log(deficit). A deficit is minus a probability's log.

    As a function of time or of the wedge's size, a deficit falls like a power at first, and like the
    exponential of a power later. Newton's method on the deficit, or on its log, would converge slowly in one
    of the two ranges. The transformed value is nearly linear in the log of the unknown in both.
    """
    deficit = at_least(deficit, 0)
    softened = once(log1m(-1 / deficit))
    return log(softened), 1 / ((1 + deficit) * softened)


def sharpness_at(target: Array) -> Array:
    """The factor by which `straighten` increases the curvature of a log probability, far in a tail."""
    return at_least(exp(abs(target)) / 8, 1)


def improve(
    guess: Array, residual: Callable[[Array], Array], slope: float, steps: Any = ROUGH_STEPS
) -> Array:
    """A better guess, by a few secant steps in log x on a cheap model whose slope is about `slope`."""

    def step(_: Array, state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        point, last_value, last_step = state
        value = once(residual(point))
        secant = (value - last_value) / last_step
        step = -value / jnp.where((secant > slope / 8) & (secant < jnp.inf), secant, slope)
        step = once(jnp.where(abs(step) < jnp.inf, at_least(at_most(step, 2), -2), 0))
        return point * exp(step), value, step

    unknown = jnp.full_like(guess, jnp.nan)
    return lax.fori_loop(0, steps, step, (guess, unknown, unknown))[0]


def start(guess: Array, low: Array, high: Array, wanted: Array) -> Search:
    """A search of the elements that are `wanted`, from `low`, which may be 0, to `high`, which may be inf."""
    unseen = jnp.zeros_like(guess, bool)
    unknown = jnp.full_like(guess, jnp.nan)
    return Search(
        point=jnp.where(wanted, guess, jnp.nan),
        low=low,
        high=high,
        seen_low=unseen,
        seen_high=unseen,
        last_step=jnp.ones_like(guess),
        last_value=unknown,
        last_slope=unknown,
        done=~wanted,
        steps=jnp.zeros((), jnp.int32),
    )


def _newton_step(search: Search, value: Array, slope: Array, sharpness: Array) -> tuple[Array, Array]:
    """The step in log x, and whether it ends within rounding error of the root.

    The cubic Hermite interpolant through this point and the last gives the curvature, which corrects Newton's
    step. The remaining error is then about the square of this step times the square of the last. That
    estimate decides when to stop, so no evaluation is spent just to confirm the root.
    """
    eps = float(jnp.finfo(value.dtype).eps)
    back = search.last_step
    newton = once(-value / slope)
    half_curvature = (2 * slope + search.last_slope - 3 * (value - search.last_value) / back) / back
    bend = once(half_curvature * newton / slope)
    is_smooth = (abs(bend) < 0.25) & (abs(newton) < abs(back))
    step = jnp.where(is_smooth, newton * (1 - bend + 2 * bend**2), newton)

    # A steep residual changes shape over a short distance, so a small step alone does not show convergence.
    # The size of a step is therefore taken to be at least the residual times the sharpness.
    size = jnp.maximum(abs(newton), sharpness * abs(value))
    last_size = jnp.maximum(abs(back), sharpness * abs(search.last_value))
    is_final = (abs(newton) < eps**0.55) & (abs(value) < eps**0.6)  # enough for a plain Newton step
    is_final |= is_smooth & (size < eps ** (1 / 3)) & (size * last_size < eps**0.5)
    return jnp.where(value == 0, 0, step), is_final | (value == 0)


def advance(search: Search, value: Array, slope: Array, sharpness: Array) -> Search:
    """The search after one step, given the residual at `trial` and its derivative in log x.

    A residual of NaN is taken to mean that x is too large.
    """
    point = search.point
    eps = float(jnp.finfo(value.dtype).eps)
    value = once(value)
    slope = once(slope)
    below = value < 0
    low, high = jnp.where(below, point, search.low), jnp.where(below, search.high, point)
    seen_low = search.seen_low | below
    seen_high = jnp.where(below, search.seen_high, value >= 0)
    is_bracketed = (low > 0) & (high < jnp.inf)

    step, is_final = _newton_step(search, value, slope, sharpness)
    stride = at_most(2 * abs(search.last_step) + 1, 16)
    step = once(at_least(at_most(step, stride), -stride))
    newton = point * exp(step)
    is_slow = is_bracketed & (abs(step) > 0.7 * abs(search.last_step))
    is_trusted = (low < newton) & (newton < high) & ~is_slow

    outwards = point * exp(jnp.where(below, stride, -stride))
    fallback = jnp.where(is_bracketed, jnp.sqrt(low) * jnp.sqrt(high), outwards)
    following = jnp.where(is_final | is_trusted, newton, fallback)
    has_no_room = ~is_final & ((high <= low * (1 + 4 * eps)) | (following == 0) | (following == jnp.inf))
    following = jnp.where(has_no_room & ~(seen_low & seen_high), jnp.nan, following)

    # The sign of the next point carries the flag `done`: it is negative when the search has ended. If the
    # flag were a separate result, XLA would compute all of the above a second time for it.
    signed = once(jnp.where(search.done, -point, jnp.where(is_final | has_no_room, -following, following)))
    return Search(
        point=abs(signed),
        low=low,
        high=high,
        seen_low=seen_low,
        seen_high=seen_high,
        last_step=log(abs(signed) / point),
        last_value=value,
        last_slope=slope,
        done=~(signed > 0),
        steps=search.steps + 1,
    )


def as_root(
    function: Callable[..., Array],
    root: Array,
    level: Array,
    *parameters: Array,
    inverse_slope: Callable[..., Array] | None = None,
) -> Array:
    """`root`, with the derivatives that follow from function(root, *parameters) = level.

    inverse_slope(value, root, *parameters) is the reciprocal of the function's derivative in the root. Give
    it if there is a better formula than automatic differentiation finds. Where the function's derivative is
    0, the root's derivatives are taken to be 0.
    """
    return with_rule(Partial(_implicit_rule, function, inverse_slope), root, level, *parameters)


def _implicit_rule(
    function: Callable[..., Array],
    inverse_slope: Callable[..., Array] | None,
    root: Array,
    inputs: Sequence[Array],
    tangents: Tangents,
) -> Array:
    """The root's tangent, by the implicit function theorem.

    It is the level's tangent, less the function's tangent from the parameters, divided by the function's
    slope.
    """
    point = [root, *inputs[1:]]
    zero = jnp.zeros_like(root)
    if inverse_slope is not None:
        value, gain = jvp(function, point, [None, *tangents[1:]])
        run = inverse_slope(value, *point)
    else:  # one linearisation gives the slope and the parameters' part, so only one kernel is compiled
        changes = {i: x for i, x in enumerate(tangents) if i and x is not None}
        moving = [point[i] for i in changes]
        _, linear = jax.linearize(holding(function, point, [0, *changes]), root, *moving)
        # This is the slope in the log of the root. The slope in the root itself could overflow.
        growth = linear(root, *map(jnp.zeros_like, moving))
        gain = linear(zero, *changes.values()) if changes else zero
        run = root / jnp.where(growth == 0, jnp.inf, growth)
    return (-gain if tangents[0] is None else tangents[0] - gain) * run
