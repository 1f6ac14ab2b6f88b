"""The looks of a trial that is under way: those that it has had, and the planned ones still ahead."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Numbers, Real, as_real, is_hidden
from wedgejax._numerics.floats import spoilt
from wedgejax._numerics.special import exponentials, log_of
from wedgejax.sequential._inputs import CLOSEST, as_fractions, over_last

# A look is taken to be in the wrong unit if it comes after this many times the planned end, or if the latest
# comes before this share of the first planned look.
_LATEST, _EARLIEST = 5, 1 / 50
_NO_FURTHER_LOOK = "To add a look, give efficacy, and futility if you use it, as spending functions"


class Schedule(NamedTuple):
    """All the looks of the actual trial."""

    fractions: Numbers  # (looks,): the information over the greatest that the trial will have
    spending_times: Numbers  # (looks,): the information over the greatest planned, but 1 at the last look
    places: Numbers  # (looks,): the index of the planned look that each stands for
    length: Numbers  # (): the greatest information over the greatest planned

    def regrouped(self, logs: Array) -> Array:
        """The log of what each look spends, from those of the planned looks.

        The error of a planned look that was skipped is added to the next look.
        """
        planned = np.arange(len(logs), dtype=self.places.dtype)[:, None]
        is_own = (jnp.append(-1, self.places[:-1]) < planned) & (planned <= self.places)
        largest, shares = exponentials(jnp.where(is_own, logs[:, None], -np.inf))
        return log_of(largest, shares.sum(0))


def as_list(reached: Real) -> Real:
    """The information at the looks so far, where one number means one look."""
    is_one = not isinstance(reached, list | tuple) and np.ndim(reached) == 0
    return as_real("reached", reached).reshape(1) if is_one else reached


def schedule(arrays: dict[str, Any], ended: bool, has_fixed_looks: bool) -> Schedule:
    """The schedule, from the result of `checked_looks` with `reached` among it."""
    times, places = _times(arrays["looks"], arrays["reached"], arrays["end"], ended, has_fixed_looks)
    fractions, spending_times = _early_if_known(_on_two_scales, times)
    return Schedule(fractions, spending_times, places, times[-1])


def _early_if_known(function: Callable[..., Any], *arrays: Numbers) -> Any:
    """function(xp, *arrays), where xp is NumPy if the arrays are concrete and `jax.numpy` if they are not.

    The results decide the number of looks. Under `jit`, `jax.numpy` would turn even constants into tracers.
    """
    if any(map(is_hidden, arrays)):
        return function(jnp, *arrays)
    return function(np, *jax.device_get(arrays))


def _on_two_scales(xp: Any, times: Numbers) -> tuple[Numbers, Numbers]:
    """The information fractions of the actual trial, and the spending times, which are 1 at the last look."""
    return over_last(times), xp.where(times >= times[-1], 1, times)


def _times(
    planned: Numbers, reached: Numbers, end: Numbers, ended: bool, has_fixed_looks: bool
) -> tuple[Numbers, Numbers]:
    """Each look's information as a fraction of the planned end, and the index of its planned look."""
    count, last = len(reached), len(planned) - 1
    if has_fixed_looks and count > len(planned):
        raise ValueError(
            f"reached has {count} looks, but only {len(planned)} were planned. {_NO_FURTHER_LOOK}"
        )
    as_reached = as_fractions("reached", reached)

    def arrange(
        xp: Any, planned: Numbers, reached: Numbers, end: Numbers, checked: Numbers
    ) -> tuple[Any, ...]:
        so_far = reached / end + 0 * checked  # NaN if traced looks are out of order
        is_over = ended | (so_far[-1] > 1 - CLOSEST)
        later = np.arange(0) if ended else np.arange(min(count, last), last + 1)
        # Drop the planned looks that the trial has already passed. To keep the shape fixed, the last look is
        # repeated once for each.
        passed = (planned[later] * (1 - CLOSEST) < so_far[-1]).sum()
        later = xp.minimum(later + passed, last)
        times = xp.concatenate([so_far, xp.where(is_over, so_far[-1], xp.asarray(planned)[later])])
        places = xp.where(
            times == times[-1], last, xp.concatenate([np.minimum(np.arange(count), last), later])
        )
        latest = so_far[-1]
        is_off_scale = (latest * (1 - CLOSEST) > _LATEST) | (latest < _EARLIEST * (1 - CLOSEST) * planned[0])
        is_past_end = (so_far[:-1] > 1 - CLOSEST).any()
        return times, places, is_off_scale, is_past_end, has_fixed_looks & (count > last) & ~is_over

    times, places, *faults = _early_if_known(arrange, planned, reached, end, as_reached)
    is_off_scale, is_past_end, needs_look = faults
    if is_hidden(times):
        return spoilt(is_off_scale | is_past_end | needs_look, times), places
    if is_off_scale:
        plan, latest = jax.device_get(planned) * jax.device_get(end), jax.device_get(reached)[-1]
        raise ValueError(
            f"reached ends at {latest:.4g}, but the planned looks run from {plan[0]:.4g} to {plan[-1]:.4g}."
            " Give both in one unit: as information, such as events, or as fractions of the planned end."
            " A count of planned looks means fractions"
        )
    if is_past_end:
        raise ValueError(
            "reached has a look after one that was at the planned end, where all of alpha was spent."
            " To analyse data that came in later, drop the extra look, and give the final information as"
            " that of the look at the end"
        )
    if needs_look:
        raise ValueError(
            f"reached has all {count} planned looks, but falls short of the planned end. Pass"
            f" ended=True to end the trial there. {_NO_FURTHER_LOOK}"
        )
    kept = (times < times[-1]).sum() + 1
    return times[:kept], places[:kept]
