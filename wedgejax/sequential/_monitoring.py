"""The bounds of a trial that is under way, whose looks have not fallen quite as they were planned."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax.sequential import _planning, _rules, _spending
from wedgejax.sequential._design import Design
from wedgejax.sequential._exits import log_exits
from wedgejax.sequential._inputs import checked_plan
from wedgejax.sequential._schedule import Schedule, as_list, schedule
from wedgejax.sequential._table import room_for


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
        reached: The information at the looks so far, in the unit of `planned`. As a guard against another
            unit, no look may pass five times the planned end, nor the latest come before a fiftieth of the
            first planned look.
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
    arrays = checked_plan(planned, "planned", alpha=alpha, power=power, reached=as_list(reached))
    plan = _planning.planned_design(arrays, sides, efficacy, futility, binding)
    if not len(arrays["reached"]):
        return plan
    rules = {"efficacy": efficacy} | ({} if futility is None else {"futility": futility})
    has_fixed_looks = not all(map(callable, rules.values()))
    actual = schedule(arrays, bool(ended), has_fixed_looks)
    totals = {"efficacy": arrays["alpha"] / sides, "futility": 1 - arrays["power"]}

    def per_look(name: str, rule: Any) -> Array:
        """The logs of what each look spends, or the futility z values."""
        if callable(rule):
            spending = _rules.checked(name, rule, actual.spending_times, totals[name], sides)
            return _rules.per_look(spending, actual.spending_times, totals[name])
        if name == "futility" and isinstance(rule, _spending.ZBounds):
            return plan.lower[actual.places]
        return _as_planned(room_for(arrays["looks"]), name, plan, actual)

    found = [per_look(name, rule) for name, rule in rules.items()]
    kind = _planning.Kind.of(actual.fractions, sides, None, futility, binding)
    drift = plan.drift * jnp.sqrt(actual.length)
    return _planning.design_at(kind, actual.fractions, *totals.values(), drift, found[0], found[-1])


@functools.partial(hurried_jit, static_argnums=(0, 1))
def _as_planned(room: int, name: str, plan: Design, actual: Schedule) -> Array:
    """The log of the error that each actual look spends, if it spends what the plan did in its place."""
    if name == "efficacy":
        lower = plan.lower if plan.binding else jnp.full_like(plan.lower, -np.inf)
        logs = log_exits(room, plan.fractions, lower, plan.upper, 0 * plan.drift)[1]
    else:
        logs = log_exits(room, plan.fractions, plan.lower, plan.upper, plan.drift)[0]
    return actual.regrouped(logs)
