"""Survival and its complement, the probability of an exit through either line.

Images give the exit probability and quadrature gives survival, each with relative accuracy. So a small
probability is computed directly, and never as 1 minus the other.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._arguments import is_forever
from wedgejax._choice import density, edges
from wedgejax._choice.plan import ROUNDS, least_unscaled, plan_for
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, Review, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import doob, images, quadrature
from wedgejax._formulas.outline import Outline, outline_of
from wedgejax._formulas.wedge import Lines, Wedge, scale, scale_finite
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import Adder, all_once, capped
from wedgejax._numerics.special import Scaled, log, log1m


class _Form(NamedTuple):
    """One of four ways to report a result: survival or the exit probability, or the log of either.

    `of_exit` converts an exit probability to this form, and `of_survival` converts a survival.
    """

    of_exit: Callable[[Array], Array]
    of_survival: Callable[[Scaled], Array]
    inside: float  # its value while every path is inside
    left: float  # and when all have left

    @property
    def shows_small_exit(self) -> bool:
        """Whether a tiny exit probability is visible in this form, and so needs relative accuracy."""
        return self.inside != 1

    @property
    def shows_small_survival(self) -> bool:
        """Whether a tiny survival is visible in this form, and so needs relative accuracy."""
        return self.left != 1

    @property
    def is_log(self) -> bool:
        return math.isinf(self.inside + self.left)

    def exit_is_below(self, limit: float, value: Array) -> Array:
        """Whether a value in this form stands for an exit probability below the limit."""
        bound = self.of_exit(jnp.asarray(limit, value.dtype))
        return value < bound if self.inside < self.left else value > bound


_SURVIVAL = _Form(lambda x: 1 - x, lambda k: k.value, 1.0, 0.0)
_LOG_SURVIVAL = _Form(log1m, lambda k: k.log, 0.0, -math.inf)
_EXIT = _Form(lambda x: capped(x, 1), lambda k: 1 - k.value, 0.0, 1.0)
_LOG_EXIT = _Form(log, lambda k: log1m(k.value), -math.inf, 0.0)


def survival(lines: Lines) -> Array:
    return _evaluate(_SURVIVAL, lines)


def log_survival(lines: Lines) -> Array:
    return _evaluate(_LOG_SURVIVAL, lines)


def exit_probability(lines: Lines) -> Array:
    return _evaluate(_EXIT, lines, last_slope=_density)


def log_exit_probability(lines: Lines) -> Array:
    return _evaluate(_LOG_EXIT, lines)


def _density(_: Array, *lines: Array) -> Array:
    """The exit probability's derivative in t, computed directly as the exit density.

    Differentiating the series instead would lose a tiny derivative in rounding error.
    """
    return jnp.exp(density.log_exit_density(Lines(*lines)))


def _evaluate(form: _Form, lines: Lines, last_slope: Callable[..., Array] | None = None) -> Array:
    edge_cases = Partial(edges.survival, inside=form.inside, left=form.left)
    if is_forever(lines.t):
        kernel = Partial(_endless_kernel, form)
        return elementwise(
            Partial(_without_horizon, kernel), Partial(_without_horizon, edge_cases), *lines[:4]
        )
    return elementwise(Partial(_kernel, form), edge_cases, *lines, last_slope=last_slope)


def _without_horizon(function: Callable[..., Any], *arguments: Any) -> Any:
    return function(*arguments, jnp.full_like(arguments[-1], jnp.inf))


def _endless_kernel(form: _Form, program: Program, *arguments: Array) -> Array:
    """The value in this form for t = inf, without the edge cases. Doob's formula is all that it needs.

    As in `_tails`, a tiny probability is computed again if the form shows it.
    """

    def by_bridge(lines: Lines) -> Array:
        return form.of_survival(doob.survival_by_images(lines, ROUNDS))

    by_images, by_sines = _by_doob(form)
    tails = [(_few_survive, by_bridge)] if form.shows_small_survival else []
    if form.inside == -math.inf:
        tails.append((_underflows, doob.log_nearest_exit_probability))

    def conditions(value: Array, lines: Lines) -> list[Array]:
        outline = outline_of(lines)
        return [_needs_sines(outline), *(outline.is_open & is_tiny(form, value) for is_tiny, _ in tails)]

    review = Review(conditions, [by_sines, *(Regime(kernel) for _, kernel in tails)])
    return by_regime(program, Lines(*arguments), by_images, review)


def _by_doob(form: _Form) -> tuple[Regime, Regime]:
    """The image series and the sine series for t = inf."""

    def by_sines(lines: Lines) -> Array:
        return form.of_survival(doob.survival_by_sines(lines, plan_for(lines.t).sine_terms))

    return Regime(lambda lines: form.of_exit(doob.exit_probability(lines, ROUNDS))), Regime(by_sines)


def _kernel(form: _Form, program: Program, *arguments: Array) -> Array:
    """The value in this form, without the edge cases. A larger batch gets more specialised regimes."""
    lines = Lines(*arguments)
    if program.is_huge:
        first, reviews = _from_doob(form, program.add)
        return by_regime(program, lines, first, *reviews)
    regimes = _general_series if program.is_small else _with_shortcuts
    return by_regime(program, scale(lines), *regimes(form, program.add), *_tails(form, program.add))


def _general_series(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a small batch: images, and the sine series where γ is below the crossover."""

    def by_images(wedge: Wedge) -> Array:
        return form.of_exit(images.compact_exit_probability(add, wedge, ROUNDS))

    below_crossover = Review(lambda _, wedge: [_needs_sines(outline_of(wedge))], [_by_sines(form, add)])
    return Regime(by_images, has_axis=True), below_crossover


def _with_shortcuts(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a large batch: the general series, and two cheaper kernels.

    Every element first gets the sum of the two single-line exit probabilities, which suffices where one line
    is far. The review sends the rest to images or to sines, which have a cheaper kernel for a narrow wedge.
    """

    def conditions(_: Array, problem: Lines | Wedge) -> list[Array]:
        outline = outline_of(problem)
        needs_sines = _needs_sines(outline)
        needs_images = outline.is_open & ~_is_negligible(form, images.log_one_line_remainder, outline)
        return [needs_sines & quadrature.is_narrow(outline), needs_sines, needs_images]

    def narrow(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.narrow_survival(wedge, plan_for(wedge.gamma).sine_terms))

    one_line = Regime(lambda wedge: form.of_exit(images.one_line_exit_probability(wedge)))
    by_images = Regime(lambda wedge: form.of_exit(images.exit_probability(wedge, ROUNDS)))
    return one_line, Review(conditions, [Regime(narrow), _by_sines(form, add), by_images])


def _from_doob(form: _Form, add: Adder) -> tuple[Regime, list[Review]]:
    """The regimes of a huge batch. They take `Lines`, so that most elements need no scaling to a `Wedge`.

    Every element first gets the two nearest images of Doob's formula. Where those are not accurate enough, an
    element with t = inf takes Doob's image series or its sine series. One whose t is finite, but so late that
    further exits are negligible, takes Doob's image series unless γ calls for sines. All others take the
    regimes of `_with_shortcuts`.
    """
    one_line, shortcuts = _with_shortcuts(form, add)

    def conditions(value: Array, lines: Lines) -> list[Array]:
        outline = outline_of(lines)
        is_left = outline.is_open & ~_is_negligible(form, doob.log_nearest_remainder, outline)
        is_endless = lines.t == jnp.inf
        is_late = is_endless | _is_negligible(form, doob.log_late_remainder, outline)
        in_order = is_late & ~_needs_sines(outline), is_endless, *shortcuts.conditions(value, lines)
        return [*(is_left & condition for condition in in_order), is_left]

    nearest = Regime(lambda lines: form.of_exit(doob.nearest_exit_probability(lines)))
    others = _after(scale_finite, [*shortcuts.regimes, one_line])
    tails = [review._replace(regimes=_after(scale, review.regimes)) for review in _tails(form, add)]
    return nearest, [Review(conditions, [*_by_doob(form), *others]), *tails]


def _after(scaling: Callable[[Lines], Wedge], regimes: Sequence[Regime]) -> list[Regime]:
    """These regimes, which take a `Wedge`, wrapped so that they take `Lines` and apply `scaling` first."""

    def kernel(regime: Regime, lines: Lines) -> Array:
        wedge = scaling(lines)
        # Without `all_once`, XLA would repeat the scaling for each term along the kernel's own axis.
        return regime.kernel(all_once(wedge) if regime.has_axis else wedge)

    return [regime._replace(kernel=Partial(kernel, regime)) for regime in regimes]


def _is_negligible(form: _Form, log_remainder: Callable[[Outline], Array], outline: Outline) -> Array:
    """Whether a shortcut's error in the exit probability is within the tolerance.

    `log_remainder` gives the log of a bound on that error. The tolerance is relative to the exit probability
    if the form shows a small one, and absolute otherwise.
    """
    log_unit = images.log_least_exit(outline) if form.shows_small_exit else 0
    return log_remainder(outline) <= math.log(plan_for(outline.gamma).tolerance) + log_unit


def _needs_sines(outline: Outline) -> Array:
    return outline.is_open & (outline.gamma < plan_for(outline.gamma).two_rounds_from)


def _by_sines(form: _Form, add: Adder) -> Regime:
    def kernel(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.survival_by_sines(add, wedge, plan_for(wedge.gamma).sine_terms))

    return Regime(kernel, has_axis=True)


def _few_survive(form: _Form, value: Array) -> Array:
    """Whether survival is so small that computing it as 1 - exit has cancelled too much.

    The limit is a loss of a fifth of the digits, and at most five bits if the form is a log. A NaN counts as
    too much.
    """
    least_survival = max(plan_for(value).tolerance ** 0.2, 1 / 32 if form.is_log else 0)
    return ~form.exit_is_below(1 - least_survival, value)


def _underflows(form: _Form, value: Array) -> Array:
    """Whether the exit probability is so small that terms which matter may have underflowed."""
    return form.exit_is_below(least_unscaled(value), value)


def _tails(form: _Form, add: Adder) -> list[Review]:
    """The review that recomputes tiny probabilities, or none if the form does not show a small survival.

    A survival that has cancelled in 1 - exit is recomputed by quadrature. For the log of the exit
    probability, an exit that is close to underflow is also recomputed, by a series that keeps its exponent
    apart.
    """

    def by_quadrature(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.survival_by_images(add, wedge, ROUNDS))

    regimes = [Regime(by_quadrature, has_axis=True)]
    if form.inside == -math.inf:
        regimes.append(Regime(lambda wedge: images.log_exit_probability(add, wedge, ROUNDS), has_axis=True))

    def conditions(value: Array, problem: Lines | Wedge) -> list[Array]:
        outline = outline_of(problem)
        has_cancelled = _few_survive(form, value) & (outline.gamma >= plan_for(value).two_rounds_from)
        underflows = _underflows(form, value) & outline.is_open
        return [has_cancelled, underflows][: len(regimes)]

    return [Review(conditions, regimes)] if form.shows_small_survival else []
