"""Gauss-Newton steps in a trust region, within bounds.

Optax has no least-squares method, and its L-BFGS solves fewer problems and needs more steps:
`benchmarks/calibration.py` compares the two. Optimistix 0.1 has Levenberg-Marquardt, but no bounds.

Each update takes in one trial point. A straight step fails on a wedge in two common ways, and each has a
repair, which is tried before the region shrinks:

- It carries a parameter through 0, and a probability becomes 0, 1 or NaN, as with a negative intercept. The
  step is then "bent": it is taken in the log of that parameter, which can fall by many decades at a time.
- It leaves a narrow, curved valley, such as targets at two late horizons make. Steps orthogonal to the
  failed one then lead back to the valley floor, like the corrector of a continuation method.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._calibration.box import Box
from wedgejax._calibration.goal import Linear, is_no_worse
from wedgejax._calibration.steps import least_squares_step, length_of, natural_unit
from wedgejax._engine.branching import anywhere
from wedgejax._numerics.floats import either

# Thresholds for the ratio of actual to predicted gain, where a gain is a reduction of the loss. The radius
# shrinks below the first, and may grow above the second.
POOR, GOOD = 0.25, 0.75
PATIENCE = 30
REACH = 0.5  # the share of its size by which the first step may change each parameter
REPAIRS = 8  # the most repairs of one step


class State(NamedTuple):
    """The trust region, between two trials."""

    base: Linear  # the linearisation at the last point that was accepted
    unit: Array  # (parameters,): the scale in which each parameter's moves are measured
    radius: Array  # (): the trust-region radius, in those scales
    step: Array  # (parameters,): the step on trial, from the base and before any repair
    is_cut: Array  # (): whether a bound cut that step short
    damping: Array  # (): the Levenberg–Marquardt parameter that kept that step within the radius
    repairs: Array  # (): the number of repairs of that step so far
    milestone: Array  # (): the loss when it last halved
    idle: Array  # (): the number of updates since then

    def is_stuck(self) -> Array:
        """Whether no step promises anything, or the loss has not halved in `PATIENCE` updates."""
        base, eps = self.base, jnp.finfo(self.step.dtype).eps
        at_minimum = (base.gain(self.step) <= eps**1.2 * base.loss) & (base.penalty == 0)
        stands_still = (base.point + self.step == base.point).all()
        return (at_minimum | stands_still) & ~self.is_cut | (base.loss == jnp.inf) | (self.idle > PATIENCE)


def start(point: Array, outputs: int) -> State:
    """The state before any trial."""
    zero, count = jnp.zeros((), point.dtype), jnp.zeros((), jnp.int32)
    residual = jnp.zeros(outputs, point.dtype)
    jacobian = jnp.zeros((outputs, point.size), point.dtype)
    base = Linear(point, residual, jacobian, penalty=zero + jnp.inf, rounding=zero)  # any trial will beat it
    return State(
        base=base,
        unit=natural_unit(point),
        radius=zero + point.size**0.5 * REACH,
        step=jnp.zeros_like(point),
        is_cut=count > 0,
        damping=zero,
        repairs=count,
        milestone=base.loss,
        idle=count,
    )


def resized(radius: Array, length: Array, agreement: Array, keeps_size: Array) -> Array:
    """The radius after a step of this length, whose ratio of actual to predicted gain was `agreement`."""
    grown = jnp.where(agreement > GOOD, jnp.maximum(radius, 2 * length), radius)
    return jnp.where(keeps_size, grown, length / 2)


def update(state: State, trial: Linear, box: Box) -> tuple[Array, State]:
    """The next point to try, and the state that has taken in this trial."""
    is_accepted, radius = judge(state, trial)
    stepping = propose(state._replace(base=either(is_accepted, trial, state.base), radius=radius), box)
    point, state = either(*repair(state, trial, box), stepping)

    progress = state._replace(milestone=state.base.loss, idle=0 * state.idle)
    has_halved = state.base.loss < state.milestone / 2
    return point, either(has_halved, progress, state._replace(idle=state.idle + 1))


def repair(state: State, trial: Linear, box: Box) -> tuple[Array, tuple[Array, State]]:
    """Whether to repair the step that led to this trial; and if so, the next point and state."""
    should_bend, bent = _bend(state, trial)
    # One parameter has no direction at right angles to its step.
    should_correct, corrected = _correct(state, trial, box) if trial.point.size > 1 else (False, bent)
    repaired = box.clip(jnp.where(should_bend, bent, corrected))
    is_repairing = (should_bend | should_correct) & (state.repairs < REPAIRS)
    return is_repairing, (repaired, state._replace(repairs=state.repairs + 1))


def _best_step(linear: Linear, box: Box, unit: Array, radius: Array) -> tuple[Array, Array]:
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
    should_bend = has_crossed.any() & (trial.penalty > state.base.penalty)
    return should_bend, jnp.where(has_crossed, bent, trial.point)


def _correct(state: State, trial: Linear, box: Box) -> tuple[Array, Array]:
    """Whether a correction orthogonal to a failed step is predicted to rescue it, and the corrected point."""
    forecast = state.base.gain(state.step)
    gain = state.base.loss - trial.loss
    noise = jnp.finfo(gain.dtype).eps ** 0.5 * state.base.loss + state.base.loss_rounding
    has_failed = (forecast > noise) & (gain < POOR * forecast)

    def sideways() -> Array:
        length = length_of(state.step / state.unit)
        unit = jnp.where(box.touches(trial.point), 0, state.unit)
        jacobian = trial.jacobian * unit
        along = state.step / state.unit / length
        across = jacobian - jnp.outer((jacobian * along).sum(1), along)
        # Each repair has four times the damping, or the corrections would wander along the valley floor.
        damping = state.damping * 4 ** state.repairs.astype(length.dtype)
        return unit * least_squares_step(length / 2, trial.residual, across, damping)[0]

    move = lax.cond(anywhere(has_failed), sideways, lambda: jnp.zeros_like(state.step))
    rescue = trial.gain(move)
    return has_failed & (jnp.minimum(rescue, gain + rescue) > POOR * forecast), trial.point + move


def judge(state: State, trial: Linear) -> tuple[Array, Array]:
    """Whether the trial becomes the base, and the next radius."""
    base = state.base
    length = length_of(state.step / state.unit)
    is_accepted = is_no_worse(trial.loss, base.loss, base.loss_rounding)
    agreement = (base.loss - trial.loss) / base.gain(state.step)
    # The loss is flat where a probability has rounded to 1, but the Jacobian still gives a direction. So a
    # step that gains nothing there does not shrink the radius.
    on_plateau = (trial.loss == base.loss) & (base.penalty > 0)
    keeps_size = (agreement > POOR) | on_plateau | (base.loss == jnp.inf) | state.is_cut & is_accepted
    return is_accepted, resized(state.radius, length, agreement, keeps_size)


def propose(state: State, box: Box) -> tuple[Array, State]:
    """The end of the best step from the base, and the state that has it on trial."""
    base = state.base
    step, damping = _best_step(base, box, state.unit, state.radius)

    def with_its_step(end: Array) -> tuple[Array, Array]:
        return end, jnp.where(jnp.isinf(end), 0, end - base.point)

    # Clipping the step can reach several bounds at once, but it may also lead uphill. So it is compared with
    # stopping at the first bound, and the larger predicted gain wins.
    first_bound, is_cut = box.advance(base.point, step)
    clipped = with_its_step(box.clip(base.point + step))
    shortened = with_its_step(first_bound)
    point, cut_step = either(base.gain(clipped[1]) > base.gain(shortened[1]), clipped, shortened)
    step = jnp.where(is_cut, cut_step, step)
    return point, state._replace(step=step, is_cut=is_cut, damping=damping, repairs=0 * state.repairs)
