"""The bounds of a trial that is under way, whose looks have not fallen quite as they were planned."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Numbers, Real, as_real, is_hidden
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import spoilt
from wedgejax._numerics.special import exponentials, log_of
from wedgejax.sequential import _planning, _rules, _spending
from wedgejax.sequential._design import Design
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import CLOSEST, as_fractions, checked_plan
from wedgejax.sequential._table import room_for

_NO_FURTHER_LOOK = "To add a look, give efficacy, and futility if you use it, as spending functions"


@shielded
def monitor(
    planned: int | Real,
    reached: Real,
    alpha: Real = 0.025,
    power: Real = 0.9,
    *,
    ended: bool = False,
    sides: int = 1,
    efficacy: Any = _spending.DEFAULT,
    futility: Any = None,
    binding: bool = False,
) -> Design:
    """The design of a trial that is under way. No bound changes after its look, and the size stays `alpha`.

    The n looks in `reached` replace the first n planned ones. The other planned looks follow if they still
    lie ahead, and so does the planned end. A spending function is evaluated at the information divided by the
    greatest planned information, and the last look spends all that is left. The type II error is spent under
    the effect for which the trial was planned.

    With any other rule, each look spends what it did in the plan, futility z values stay as they are, and
    there can be no more looks than were planned.

    Args:
        planned: The `looks` that `design` got. If that was a count, `reached` holds fractions of the end.
        reached: The information at the looks so far, in the unit of `planned`.
        alpha: As for `design`, as are all the arguments but `ended`.
        power: That of the plan. The real power is whatever follows from the real information.
        ended: Whether the last look in `reached` is the trial's last. A look at or past the planned end is
            the last in any case.

    Returns:
        A `Design`, whose `drift` is the plan's effect at the real greatest information. If the information is
        traced, the number of looks cannot depend on it, so the last look is repeated to fill spare places.

    Examples:
        Looks were planned at 100, 200 and 300 events, and the last came only at 360:

        >>> from wedgejax import sequential
        >>> print(sequential.monitor([100, 200, 300], [100, 200, 360]).upper.round(3))
        [3.71  2.511 2.008]
    """
    if not isinstance(reached, list | tuple) and np.ndim(reached) == 0:
        reached = as_real("reached", reached).reshape(1)
    arrays = checked_plan(planned, "planned", alpha=alpha, power=power, reached=reached)
    plan = _planning.planned_design(arrays, sides, efficacy, futility, binding)
    if not len(arrays["reached"]):
        return plan
    rules = {"efficacy": efficacy} | ({} if futility is None else {"futility": futility})
    has_fixed_looks = not all(map(callable, rules.values()))
    times, places = _schedule(arrays["looks"], arrays["reached"], arrays["end"], bool(ended), has_fixed_looks)
    fractions, spending_times = _early_if_known(_on_two_scales, times)
    totals = {"efficacy": arrays["alpha"] / sides, "futility": 1 - arrays["power"]}

    def per_look(name: str, rule: Any) -> Array:
        """The logs of what each look spends, or the futility z values."""
        if callable(rule):
            spending = _rules.checked(name, rule, spending_times, totals[name], sides)
            return _rules.per_look(spending, spending_times, totals[name])
        if name == "futility" and isinstance(rule, _spending.ZBounds):
            return plan.lower[places]
        return _as_planned(room_for(arrays["looks"]), name, plan, places)

    found = [per_look(name, rule) for name, rule in rules.items()]
    kind = _planning.Kind.of(fractions, sides, None, futility, binding)
    drift = plan.drift * jnp.sqrt(times[-1])
    return _planning.design_at(kind, fractions, *totals.values(), drift, found[0], found[-1])


def _early_if_known(function: Callable[..., Any], *arrays: Numbers) -> Any:
    """function(xp, *arrays), where xp is NumPy if the arrays are concrete and `jax.numpy` if they are not.

    The results decide the number of looks. Under `jit`, `jax.numpy` would turn even constants into tracers.
    """
    if any(map(is_hidden, arrays)):
        return function(jnp, *arrays)
    return function(np, *jax.device_get(arrays))


def _on_two_scales(xp: Any, times: Numbers) -> tuple[Numbers, Numbers]:
    """The information fractions of the actual trial, and the spending times, which are 1 at the last look."""
    return times / times[-1], xp.where(times >= times[-1], 1, times)


def _schedule(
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
        return times, places, (so_far[:-1] > 1 - CLOSEST).any(), has_fixed_looks & (count > last) & ~is_over

    times, places, is_past_end, needs_look = _early_if_known(arrange, planned, reached, end, as_reached)
    if is_hidden(times):
        return spoilt(is_past_end | needs_look, times), places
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


@functools.partial(hurried_jit, static_argnums=(0, 1))
def _as_planned(room: int, name: str, plan: Design, places: Numbers) -> Array:
    """The log of the error that each look spends, if it spends what the plan did at its index in `places`.

    The error of a planned look that was skipped is added to the next look.
    """
    if name == "efficacy":
        lower = plan.lower if plan.binding else jnp.full_like(plan.lower, -np.inf)
        logs = log_exits(room, plan.fractions, lower, plan.upper, 0 * plan.drift)[1]
    else:
        logs = log_exits(room, plan.fractions, plan.lower, plan.upper, plan.drift)[0]
    planned = np.arange(len(logs), dtype=places.dtype)[:, None]
    is_own = (jnp.append(-1, places[:-1]) < planned) & (planned <= places)
    largest, shares = exponentials(jnp.where(is_own, logs[:, None], -np.inf))
    return log_of(largest, shares.sum(0))
