"""Try each method in turn, on the questions that those before it could not answer well enough."""

import functools
import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax import _arguments
from wedgejax._engine.summation import sum_over
from wedgejax._engine.task import is_within
from wedgejax._jax.marks import FEW_ENOUGH, as_one_function
from wedgejax._jax.rules import Partial
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import is_on_host
from wedgejax._numerics.floats import capped
from wedgejax._numerics.special import log
from wedgejax.piecewise import _exits, _grid, _inputs, _knots, _modes, _panels, _questions
from wedgejax.piecewise._corridor import build, build_plain
from wedgejax.piecewise._inputs import Knots, Layout, Named
from wedgejax.piecewise._questions import Chain
from wedgejax.piecewise._rule import Result
from wedgejax.piecewise._shares import in_shares

PANELS = 16
MOST_PANELS = 128  # to which concrete input refines itself
# What each method's estimate of its relative error may be. That of the panels errs far on the high side.
TOLERANCE = {"float64": 1e-10, "float32": 3e-4}
PANEL_TOLERANCE = {"float64": 1e-8, "float32": 2e-3}
_SUMS = "exit_probability", "exit_moment"  # the questions that add up the exits in every segment
_OPEN = math.inf  # in place of a log that a method could not find well enough
_ONE = np.ones(())


class _Question(NamedTuple):
    name: str
    side: str | None
    is_continuous: bool


class _Method(NamedTuple):
    name: str  # "modes", "grid" or "panels"
    panels: int = 0
    is_lone: bool = False  # whether it runs as it is on a CPU, with no transformation around it


class _Answers(NamedTuple):
    log: Array
    is_open: Array  # where no method so far was good enough


@shielded
def solve(
    name: str, as_log: bool, *, side: Any = None, monitoring: str, panels: int | None, **values: Any
) -> Array:
    """Check the arguments of a public function, and answer its question."""
    is_continuous, is_named = _inputs.is_continuous(monitoring), _arguments.check_side_name(side)
    if name == "exit_density" and not is_continuous:
        raise ValueError('with monitoring="discrete" exits have no density: use exit_probability')
    arrays, shape, dtype = _inputs.check(values if is_named else values | {"side": side})
    first = PANELS if panels is None else _arguments.check_count("panels", panels, 0)
    if 0 in shape:
        return jnp.zeros(shape, dtype)

    if name == "position_probability" and "t" in arrays:
        arrays["new_knot"] = arrays.pop("t")
    elif is_continuous and "after" in arrays:
        arrays["new_knot"] = arrays["after"]

    question, answers, is_open = _Question(name, side if is_named else None, is_continuous), None, None
    for method in _methods(arrays, is_continuous, first):
        # A trace cannot refine itself, and by default it does not compile what it is unlikely to need.
        is_spared = method.panels > first or (method.panels and panels is None and _grid_suits(arrays))
        if is_spared and is_open is None:
            break
        answers, value = _try(method, question, arrays, answers)
        if (is_open := _arguments.holds_anywhere(answers.is_open)) is False:
            return _arguments.cast_floats(answers.log if as_log else value, dtype)
    if is_open is not None:
        more = f"panels={2 * method.panels}, or give a near-jump as a true one" if first else "the default"
        raise ValueError(f"panels={method.panels} is too coarse for these boundaries; try {more}")
    assert answers is not None
    result = (answers.log if as_log else value) * jnp.where(answers.is_open, jnp.nan, 1)
    return _arguments.cast_floats(result, dtype)


def _methods(arrays: dict[str, _arguments.Numbers], is_continuous: bool, panels: int) -> Iterator[_Method]:
    if is_continuous and _modes_may_serve(arrays):
        is_on_a_cpu = all(map(is_on_host, arrays.values())) and jax.default_backend() == "cpu"
        yield _Method("modes", is_lone=is_on_a_cpu)
    yield _Method("grid")
    while panels:
        yield _Method("panels", panels)
        panels = 2 * panels if 2 * panels <= MOST_PANELS else 0


def _in_sight(arrays: dict[str, _arguments.Numbers], name: str) -> np.ndarray | None:
    """An argument's values, which `grad` alone does not hide."""
    x = arrays.get(name, _ONE)
    return _arguments.concrete(lax.stop_gradient(x) if _arguments.is_traced(x) else x)


def _modes_may_serve(arrays: dict[str, _arguments.Numbers]) -> bool:
    """Whatever is in sight may spare compiling them."""
    names = "times", "lower", "upper", "sigma", "segment_sigma"
    times, lower, upper, sigma, segment_sigma = (_in_sight(arrays, name) for name in names)
    if times is None or lower is None or upper is None or sigma is None or segment_sigma is None:
        return not any(x is not None and np.isinf(x).all() for x in (lower, upper))
    return _modes.may_serve(times, lower, upper, sigma[..., None] * segment_sigma)


def _grid_suits(arrays: dict[str, _arguments.Numbers]) -> bool:
    times, segment_sigma = _in_sight(arrays, "times"), _in_sight(arrays, "segment_sigma")
    if times is None or segment_sigma is None or "new_knot" in arrays:
        return False
    return _grid.suits(np.diff(times) * segment_sigma**2)


@functools.partial(jax.jit, static_argnums=(0, 1))
def _try(
    method: _Method, question: _Question, arrays: Named, earlier: _Answers | None
) -> tuple[_Answers, Array]:
    """The answers, and their exponentials."""
    arrays = arrays if earlier is None else arrays | {"wanted": earlier.is_open}
    logs = in_shares(Partial(_logs, method, question), arrays, _inputs.own_axes(arrays))
    logs = logs if earlier is None else jnp.where(earlier.is_open, logs, earlier.log)
    is_open = logs == _OPEN
    logs = jnp.where(is_open, 0, logs)
    return _Answers(logs, is_open), jnp.exp(logs)


def _logs(method: _Method, question: _Question, arrays: Named) -> Array:
    """Each corridor is followed once, for all the questions about it that are "wanted"."""
    # XLA would work through all that depends on constant knots while it compiles, and slowly.
    arrays = lax.optimization_barrier(arrays)
    layout, wanted = Layout.of(_inputs.shape_of(arrays), arrays), arrays.pop("wanted", jnp.array(True))
    knots, each = arrays["times"].shape[-1], math.prod(layout.shape) // layout.corridors
    integrals = 2 * each + (2 * knots + 2 if question.name in _SUMS else 0)
    is_small = all(
        is_within(size, FEW_ENOUGH)
        for size in (
            integrals * (3 * _modes.NODES if method.name == "modes" else _grid.CAPACITY),
            4 * each * (knots + 1),
        )
    )
    method = method._replace(is_lone=method.is_lone and is_small and layout.corridors == 1)

    def one(given: Named, questions: Named, wanted: Array) -> Array:
        answer = functools.partial(_one_corridor, method, question, given, questions, wanted)
        if method.name == "modes":
            return answer()
        # No term at all for a corridor that has its answers.
        return sum_over(lambda _: answer(), wanted.any(), is_plain=is_small and method.name == "grid")

    def every(arrays: Named, wanted: Array) -> Array:
        rows = *layout.split(arrays), layout.to_rows(wanted)
        return layout.from_rows(
            jax.vmap(one)(*rows) if layout.corridors != 1 else one(*jax.tree.map(lambda x: x[0], rows))
        )

    return as_one_function(every, arrays, True) if method.is_lone else every(arrays, wanted)


def _one_corridor(
    method: _Method, question: _Question, given: Named, questions: Named, wanted: Array
) -> Array:
    wrong = _inputs.mistakes(given, questions)
    # A wrong question may not spoil the others, nor their gradients.
    questions = {name: jnp.where(wrong, 0, value) for name, value in questions.items()}
    if "after" in questions and question.is_continuous:
        given = _knots.split(given, given["new_knot"])
    elif "new_knot" in given:
        wrong |= given["new_knot"] > given["times"][-1]
        given = _knots.cut_short(given, given["new_knot"], question.is_continuous)
    knots, scaled, clock = _inputs.standardise(given, questions)
    positions = jnp.concatenate([knots.drift[:0], *(scaled[x] for x in _inputs.POSITIONS if x in scaled)])
    chain, applies = _chain(method, knots, positions, question.is_continuous)
    value, error = _ask(chain, question, scaled, clock, wanted & ~wrong)

    tolerance = (PANEL_TOLERANCE if method.panels else TOLERANCE)[value.dtype.name]
    rounding = float(jnp.finfo(value.dtype).eps) * (1000 if method.panels else 10) * abs(value)
    is_good = applies & (error <= tolerance + jnp.where(value == -jnp.inf, 0, rounding)) & ~jnp.isnan(value)
    if question.name == "position_density":
        value -= log(given["sigma"])
    elif question.name not in ("exit_density", "exit_moment"):
        value = capped(value, 0)
    elif question.name == "exit_density" and clock.rates is not None:
        value += log(clock.rate(questions.get("t", clock.times[-1:])))
    return jnp.where(is_good | wrong, value * jnp.where(wrong, jnp.nan, 1), _OPEN)


def _chain(
    method: _Method, knots: Knots, positions: Array, is_continuous: bool
) -> tuple[Chain, Array | bool]:
    """And whether the method applies to these knots."""
    propagate: Callable[..., Any]
    if method.name == "modes":
        corridor, is_plain = build_plain(*knots)
        product = _modes.by_rows if method.is_lone else _modes.by_matrix
        propagate = functools.partial(_modes.propagate, product=product)
        return Chain(corridor, propagate, is_continuous, has_cuts=False, group=1024), is_plain
    if method.name == "grid":
        propagate, group = functools.partial(_grid.propagate, is_continuous=is_continuous), 128
    else:
        propagate, group = functools.partial(_panels.propagate, panels=method.panels), 16
    return Chain(
        build(*knots, positions, is_continuous), propagate, is_continuous, has_cuts=True, group=group
    ), True


def _ask(chain: Chain, question: _Question, questions: Named, clock: _inputs.Clock, wanted: Array) -> Result:
    if question.name == "survival":
        return _questions.survival(chain, wanted, questions.get("t"))
    if question.name == "position_probability":
        return _questions.position_probability(chain, wanted, questions["low"], questions["high"])
    t = jnp.broadcast_to(questions.get("t", chain.corridor.time[-1]), wanted.shape)
    if question.name == "position_density":
        return _questions.position_density(chain, wanted, t, questions["x"])

    def by_side(upper: Array | bool, wanted: Array, t: Array, after: Array | None) -> Result:
        if question.name == "exit_density":
            return _questions.exit_density(chain, wanted, t, upper)
        return _exits.total(chain, wanted, t, upper, after, clock if question.name == "exit_moment" else None)

    asked = wanted, t, questions.get("after")
    if question.side or "side" in questions:
        return by_side(question.side == "upper" if question.side else questions["side"] == 1, *asked)
    twice = jax.tree.map(lambda x: jnp.tile(x, 2), asked)
    both = by_side(jnp.repeat(jnp.array([False, True]), t.size), *twice)
    return _questions.add(*(Result(*(x.reshape(2, -1)[i] for x in both)) for i in (0, 1)))
