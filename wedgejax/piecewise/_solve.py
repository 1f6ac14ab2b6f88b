"""Try each method in turn, on the questions that those before it could not answer well enough."""

import functools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax import _arguments
from wedgejax._engine.problems import each_problem
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.marks import FEW_ENOUGH
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import any_traced, held, is_on_mesh
from wedgejax._numerics.floats import capped, spoilt
from wedgejax.piecewise import _inputs, _methods, _ties
from wedgejax.piecewise._corridor import build
from wedgejax.piecewise._inputs import Named
from wedgejax.piecewise._layout import Layout, separate
from wedgejax.piecewise._methods.base import AT_ONCE, Method
from wedgejax.piecewise._quantities.base import Course, Question
from wedgejax.piecewise._shards import in_shards

TOLERANCE = {"float64": 1e-10, "float32": 3e-4}  # for a method's estimate of its relative error
GROUP = 2**25  # roughly the most numbers that an accelerator holds for one group of corridors
# Up to these sizes no sum over a corridor's knots, questions or panels is too long for `as_one_function`.
SCALAR_KNOTS = FEW_ENOUGH // 4 - 2
SCALAR_QUESTIONS = FEW_ENOUGH // 2 - 1
SCALAR_SIZE = 16 * FEW_ENOUGH
_UNANSWERED = math.inf  # in place of a log that a method could not find well enough


class _Task(NamedTuple):
    question: Question
    method: Method
    is_continuous: bool
    has_ties: bool


class _Answers(NamedTuple):
    log: Array  # the result's shape: the log of each answer, or 0 where it is unanswered
    is_unanswered: Array  # the same shape: where no method so far was accurate enough
    result: Array  # the same shape: the log or its exponential, as asked; NaN where it is unanswered


@shielded
def solve(question: Question, as_log: bool, *, monitoring: str, panels: int | None, **values: Any) -> Array:
    """The answer to a public function's question, from its arguments, which are checked first."""
    is_continuous = _inputs.is_continuous(monitoring)
    arrays, shape, dtype = _inputs.check(values, is_continuous)
    panels = 0 if panels is None else _arguments.check_count("panels", panels, 0)
    if 0 in shape:
        return jnp.zeros(shape, dtype)
    if question.new_knot in arrays:
        arrays["new_knot"] = arrays[question.new_knot]

    answers = _by_each_method(question, as_log, arrays, is_continuous, panels)
    return _arguments.cast_floats(answers, dtype)


def _by_each_method(
    question: Question, as_log: bool, arrays: dict[str, Any], is_continuous: bool, panels: int
) -> Array:
    """The answers, each from the first method that finds it well enough."""
    known = {name: _arguments.concrete(held(x)) for name, x in arrays.items()}
    answers = None
    has_ties = _ties.may_have_ties(known["times"])
    # `calibrate` evaluates a traced program one operation at a time, and skips an `each_problem` that has no
    # work. So traced calls are not wrapped in `jit`, which would compile even a method that is never needed.
    is_in_steps = any_traced(arrays) and not any(map(is_on_mesh, arrays.values()))
    attempt = _try if is_in_steps else _try_at_once
    # One more method makes a first gradient nearly twice as slow, so the sign of a book is narrow.
    is_level = (known[name] is None and arrays[name].shape[-1:] in ((), (1,)) for name in ("lower", "upper"))
    is_book = question.is_probability and any(is_level)
    for stage in _methods.in_turn(known, arrays["times"].shape[-1], is_continuous, panels, is_book):
        for method in stage:
            answers = attempt(_Task(question, method, is_continuous, has_ties), as_log, arrays, answers)
            is_unanswered = _arguments.holds_anywhere(answers.is_unanswered)
            if is_unanswered is False:
                return answers.result
            # A traced call compiles every method that it tries, so it takes only one from each stage.
            if is_unanswered is None:
                break
    if is_unanswered:
        most = max(panels, _methods.MOST_PANELS)
        raise ValueError(
            f"These boundaries need more than {most} panels. If a boundary moves far in a very short"
            " segment, make that a jump by giving its two knots the same time. Otherwise pass a larger"
            " number as panels"
        )
    assert answers is not None
    return answers.result


def _try(task: _Task, as_log: bool, arrays: Named, earlier: _Answers | None) -> _Answers:
    """The answers after one more method."""
    arrays = arrays if earlier is None else arrays | {"is_wanted": earlier.is_unanswered}
    logs = in_shards(Partial(_for_all_corridors, task), arrays, _inputs.own_axes(arrays))
    return _merged(as_log, logs, earlier)


_try_at_once = hurried_jit(_try, level=1, static_argnums=(0, 1))


@functools.partial(jax.jit, static_argnums=0)
def _merged(as_log: bool, logs: Array, earlier: _Answers | None) -> _Answers:
    """The earlier answers, with these logs in the places that were still unanswered."""
    logs = logs if earlier is None else jnp.where(earlier.is_unanswered, logs, earlier.log)
    is_unanswered = logs == _UNANSWERED
    logs = jnp.where(is_unanswered, 0, logs)
    return _Answers(logs, is_unanswered, spoilt(is_unanswered, logs if as_log else jnp.exp(logs)))


def _for_all_corridors(task: _Task, arrays: Named) -> Array:
    """The logs of the answers. Each corridor is followed once, for all the questions about it."""
    layout = Layout.of(_inputs.shape_of(arrays), arrays)
    times = arrays["times"]
    knots, size = times.shape[-1], task.method.size
    may_be_scalar = knots <= SCALAR_KNOTS and size <= SCALAR_SIZE and isinstance(layout.questions, int)
    if may_be_scalar:
        layout = layout._replace(parts=math.ceil(layout.questions / SCALAR_QUESTIONS))

    rows, is_wanted = _to_rows(layout, arrays)
    count = layout.in_a_row
    integrals = min(count + knots, AT_ONCE) if isinstance(count, int) else AT_ONCE
    one = Partial(_for_one_corridor, task, tuple(rows), count)
    types = (((count,), times.dtype),)
    group = GROUP // (size * (knots + integrals))
    (logs,) = each_problem(one, types, [*rows.values()], is_wanted, group, may_be_scalar)
    return _from_rows(layout, logs)


@functools.partial(jax.jit, static_argnums=0)
def _to_rows(layout: Layout, arrays: Named) -> tuple[Named, Array | None]:
    """The arguments as rows, and which of those hold a question that is wanted; None if all do."""
    # Without the barrier, XLA would constant-fold everything that depends on constant knots, which makes
    # compilation slow.
    rows = layout.rows(lax.optimization_barrier(arrays))
    if "is_wanted" not in rows:
        return rows, None
    return rows, jnp.broadcast_to(rows["is_wanted"].any(1), layout.corridors * layout.parts)


_from_rows = jax.jit(Layout.from_rows, static_argnums=0)


def _for_one_corridor(
    task: _Task, names: Sequence[str], count: int, is_scalar: bool, *row: Array
) -> list[Array]:
    """The logs of the answers for one row of arguments."""
    question = task.question
    given, asked = separate(dict(zip(names, row, strict=True)))
    is_wanted = asked.pop("is_wanted", True)
    is_wrong = _inputs.mistakes(given, asked)
    # Invalid values are replaced by 0, so that they put no NaN into the other answers or their gradients.
    asked = {name: jnp.where(jnp.isnan(x) | (name == "t" and is_wrong), 0, x) for name, x in asked.items()}
    given = _ties.join_knots(given) if task.has_ties else given
    asked |= {name: _ties.snap(asked[name], given["times"]) for name in ("t", "after") if name in asked}
    if question.with_knot and "new_knot" in given:
        time = _ties.snap(given["new_knot"], given["times"])
        given = question.with_knot(given, time, task.is_continuous)

    positions = jnp.concatenate([given["drift"][:0], *(asked[x] for x in _inputs.POSITIONS if x in asked)])
    corridor = build(given, positions, task.is_continuous, task.has_ties or "new_knot" in given)
    course = Course(given, corridor, task.method, task.is_continuous, task.has_ties, is_scalar)
    value, error = question.answer(course, asked, jnp.broadcast_to(is_wanted & ~is_wrong, (count,)))

    rounding = jnp.where(value == -jnp.inf, 0, 10 * float(jnp.finfo(value.dtype).eps) * abs(value))
    is_good = (error <= TOLERANCE[value.dtype.name] + rounding) & ~jnp.isnan(value)
    value = capped(value, 0) if question.is_probability else value
    return [jnp.where(is_good | is_wrong, spoilt(is_wrong, value), _UNANSWERED)]
