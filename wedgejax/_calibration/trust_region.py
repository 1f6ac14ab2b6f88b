"""Gauss-Newton steps in a trust region, within bounds.

Optax has no least-squares method, and its L-BFGS solves fewer problems and needs more steps:
`benchmarks/calibration.py` compares the two. Optimistix 0.1 has Levenberg-Marquardt, but no bounds.

Each update takes in one trial point. A straight step fails on a wedge in two common ways, and each has a
repair, which is tried before the region shrinks:

- It carries a parameter through 0 and loses a probability, as a negative intercept does. Then it is bent
  into the same step in the log of that parameter, which can fall by many decades at a time.
- It leaves a narrow, curved valley, such as targets at two late horizons make. Then steps at right angles
  to it lead back to the floor, like the corrector of a continuation method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Linear, is_no_worse
from wedgejax._calibration.steps import least_squares_step, length_of, natural_unit
from wedgejax._engine.summation import anywhere
from wedgejax._numerics.floats import either

POOR, GOOD = 0.25, 0.75  # shares of the forecast gain: the region shrinks below one and grows above the other
REPAIRS = 8  # of one step, at most


class State(NamedTuple):
    base: Linear  # at the last point that was accepted
    unit: Array  # of length, for each parameter
    radius: Array
    step: Array  # the straight step from the base that is on trial
    is_cut: Array  # whether a bound cut that step short
    damping: Array  # which it needed to stay within the radius
    repairs: Array  # of that step so far
    milestone: Array  # the loss when it last halved
    idle: Array  # updates since then

    def is_stuck(self, patience: int) -> Array:
        base, eps = self.base, jnp.finfo(self.step.dtype).eps
        at_minimum = (base.gain(self.step) <= eps**1.2 * base.loss + base.rounding**2) & (base.penalty == 0)
        stands_still = (base.point + self.step == base.point).all()
        return (at_minimum | stands_still) & ~self.is_cut | (base.loss == jnp.inf) | (self.idle > patience)


def start(point: Array, outputs: int, reach: float) -> State:
    """The state before any trial. The first step may change each parameter by `reach` times its size."""
    zero, count = jnp.zeros((), point.dtype), jnp.zeros((), jnp.int32)
    residual, jacobian = jnp.zeros(outputs, point.dtype), jnp.zeros((outputs, point.size), point.dtype)
    base = Linear(point, residual, jacobian, zero + jnp.inf, zero)
    radius = zero + point.size**0.5 * reach
    step = jnp.zeros_like(point)
    return State(base, natural_unit(point), radius, step, count > 0, zero, count, base.loss, count)


def update(state: State, trial: Linear, box: Box) -> tuple[Array, State]:
    """The next point to try, and the state that has taken in this trial."""
    should_bend, repaired = _bend(state, trial)
    should_correct, corrected = _correct(state, trial, box) if trial.point.size > 1 else (False, repaired)
    repair = box.clip(jnp.where(should_bend, repaired, corrected)), state._replace(repairs=state.repairs + 1)
    is_repairing = (should_bend | should_correct) & (state.repairs < REPAIRS)
    point, state = either(is_repairing, repair, _next_step(state, trial, box))

    progress = state._replace(milestone=state.base.loss, idle=0 * state.idle)
    has_halved = state.base.loss < state.milestone / 2
    return point, either(has_halved, progress, state._replace(idle=state.idle + 1))


def best_step(linear: Linear, box: Box, unit: Array, radius: Array) -> tuple[Array, Array]:
    """The step within `radius` units that gains most and that no bound blocks at once; and its damping."""

    def step_without(is_held: Array) -> tuple[Array, Array]:
        free_unit = jnp.where(is_held, 0, unit)
        step, damping = least_squares_step(radius, linear.residual, linear.jacobian * free_unit, 0 * radius)
        return free_unit * step, damping

    return box.feasible_step(linear.point, linear.downhill, step_without)


def _bend(state: State, trial: Linear) -> tuple[Array, Array]:
    """Whether to take the step in the logs of the parameters that it carried through 0; and its end."""
    origin = state.base.point
    has_crossed = (origin != 0) & (trial.point * jnp.sign(origin) <= 0)
    bent = origin * jnp.maximum(jnp.exp(state.step / origin), jnp.finfo(origin.dtype).eps ** 0.5)
    return has_crossed.any() & (trial.penalty > state.base.penalty), jnp.where(has_crossed, bent, trial.point)


def _correct(state: State, trial: Linear, box: Box) -> tuple[Array, Array]:
    """Whether a move at right angles to the step promises to rescue it, and where that ends."""
    forecast, gain = state.base.gain(state.step), state.base.loss - trial.loss
    noise = jnp.finfo(gain.dtype).eps ** 0.5 * state.base.loss + state.base.loss_rounding
    has_failed = (forecast > noise) & (gain < POOR * forecast)

    def sideways() -> Array:
        length, unit = length_of(state.step / state.unit), jnp.where(box.touches(trial.point), 0, state.unit)
        jacobian, along = trial.jacobian * unit, state.step / state.unit / length
        across = jacobian - jnp.outer((jacobian * along).sum(1), along)
        # Ever more damping keeps the corrections from wandering along the floor.
        damping = state.damping * 4 ** state.repairs.astype(length.dtype)
        return unit * least_squares_step(length / 2, trial.residual, across, damping)[0]

    move = lax.cond(anywhere(has_failed), sideways, lambda: jnp.zeros_like(state.step))
    rescue = trial.gain(move)
    return has_failed & (jnp.minimum(rescue, gain + rescue) > POOR * forecast), trial.point + move


def _next_step(state: State, trial: Linear, box: Box) -> tuple[Array, State]:
    """The next point and state, after the trial is accepted or rejected and the region is resized."""
    base, length = state.base, length_of(state.step / state.unit)
    is_accepted = is_no_worse(trial.loss, base.loss, base.loss_rounding)
    agreement = (base.loss - trial.loss) / base.gain(state.step)
    # The loss is flat where a probability has rounded to 1, but the Jacobian still points the way.
    on_plateau = (trial.loss == base.loss) & (base.penalty > 0)
    keeps_size = (agreement > POOR) | on_plateau | (base.loss == jnp.inf) | state.is_cut & is_accepted
    radius = jnp.where(agreement > GOOD, jnp.maximum(state.radius, 2 * length), state.radius)
    radius = jnp.where(keeps_size, radius, length / 2)

    base = either(is_accepted, trial, base)
    step, damping = best_step(base, box, state.unit, radius)
    point, is_cut = box.advance(base.point, step)
    # Clipping the step can reach several bounds at once, but it may also lead uphill.
    ends = box.clip(base.point + step), point
    clipped, shortened = (jnp.where(jnp.isinf(end), 0, end - base.point) for end in ends)
    point, cut_step = either(
        base.gain(clipped) > base.gain(shortened), (ends[0], clipped), (point, shortened)
    )
    step = jnp.where(is_cut, cut_step, step)
    return point, state._replace(
        base=base, radius=radius, step=step, is_cut=is_cut, damping=damping, repairs=0 * state.repairs
    )
