"""Survival and its complement.

Images give the exit probability and quadrature gives survival, each with relative accuracy, so the smaller
of the two is never a difference.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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
    """One of four ways to report the same pair of complementary probabilities."""

    of_exit: Callable[[Array], Array]
    of_survival: Callable[[Scaled], Array]
    inside: float  # its value while every path is inside
    left: float  # and when all have left

    @property
    def shows_small_exit(self) -> bool:
        return self.inside != 1

    @property
    def shows_small_survival(self) -> bool:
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
    """The exit probability's derivative in t. The chain rule would bury a tiny one in rounding error."""
    return jnp.exp(density.log_exit_density(Lines(*lines)))


def _evaluate(form: _Form, lines: Lines, last_slope: Callable[..., Array] | None = None) -> Array:
    edge_cases = Partial(edges.survival, inside=form.inside, left=form.left)
    return elementwise(Partial(_kernel, form), edge_cases, *lines, last_slope=last_slope)


def _kernel(form: _Form, program: Program, *arguments: Array) -> Array:
    """The value in this form, by the regimes that a batch of the program's size repays."""
    lines = Lines(*arguments)
    if program.is_huge:
        first, reviews = _from_doob(form, program.add)
        return by_regime(program, lines, first, *reviews)
    regimes = _general_series if program.is_small else _with_shortcuts
    return by_regime(program, scale(lines), *regimes(form, program.add), *_tails(form, program.add))


def _general_series(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a small batch: images, and sines below the crossover."""

    def by_images(wedge: Wedge) -> Array:
        return form.of_exit(images.compact_exit_probability(add, wedge, ROUNDS))

    below_crossover = Review(lambda _, wedge: [_needs_sines(outline_of(wedge))], [_by_sines(form, add)])
    return Regime(by_images, has_axis=True), below_crossover


def _with_shortcuts(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a large batch, with cheaper kernels where one line is far and where both are near."""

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
    """The regimes of a huge batch, which start with Doob's two nearest images, as those need no scaling.

    Of the elements that they do not serve, those with an endless or a late horizon take one of the two series
    for Doob's formula. The others go the way of `_with_shortcuts`.
    """
    one_line, shortcuts = _with_shortcuts(form, add)

    def conditions(value: Array, lines: Lines) -> list[Array]:
        outline = outline_of(lines)
        is_left = outline.is_open & ~_is_negligible(form, doob.log_nearest_remainder, outline)
        is_endless = lines.t == jnp.inf
        is_late = is_endless | _is_negligible(form, doob.log_late_remainder, outline)
        in_order = is_late & ~_needs_sines(outline), is_endless, *shortcuts.conditions(value, lines), True
        return [is_left & condition for condition in in_order]

    def by_sines(lines: Lines) -> Array:
        return form.of_survival(doob.survival_by_sines(lines, plan_for(lines.t).sine_terms))

    nearest = Regime(lambda lines: form.of_exit(doob.nearest_exit_probability(lines)))
    for_doob = Regime(lambda lines: form.of_exit(doob.exit_probability(lines, ROUNDS))), Regime(by_sines)
    others = _after(scale_finite, [*shortcuts.regimes, one_line])
    tails = [_with_endless_tail(form, review) for review in _tails(form, add)]
    return nearest, [Review(conditions, [*for_doob, *others]), *tails]


def _with_endless_tail(form: _Form, tails: Review) -> Review:
    """The review of `_tails`, for `Lines`. With t = inf a small survival is one bridge's, and no integral."""

    def conditions(value: Array, lines: Lines) -> list[Array]:
        has_cancelled, *others = tails.conditions(value, lines)
        return [has_cancelled & (lines.t == jnp.inf), has_cancelled, *others]

    def by_bridge(lines: Lines) -> Array:
        return form.of_survival(doob.survival_by_images(lines, ROUNDS))

    return Review(conditions, [Regime(by_bridge), *_after(scale, tails.regimes)])


def _after(scaling: Callable[[Lines], Wedge], regimes: Sequence[Regime]) -> list[Regime]:
    """Regimes that take `Lines`, from those that take the `Wedge` which this scaling makes of them."""

    def kernel(regime: Regime, lines: Lines) -> Array:
        wedge = scaling(lines)
        return regime.kernel(all_once(wedge) if regime.has_axis else wedge)  # or each term would scale again

    return [regime._replace(kernel=Partial(kernel, regime)) for regime in regimes]


def _is_negligible(form: _Form, log_remainder: Callable[[Outline], Array], outline: Outline) -> Array:
    """Whether what a shortcut leaves out of the exit probability is below rounding, in this form."""
    log_unit = images.log_least_exit(outline) if form.shows_small_exit else 0
    return log_remainder(outline) <= math.log(plan_for(outline.gamma).tolerance) + log_unit


def _needs_sines(outline: Outline) -> Array:
    return outline.is_open & (outline.gamma < plan_for(outline.gamma).two_rounds_from)


def _by_sines(form: _Form, add: Adder) -> Regime:
    def kernel(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.survival_by_sines(add, wedge, plan_for(wedge.gamma).sine_terms))

    return Regime(kernel, has_axis=True)


def _few_survive(form: _Form, value: Array) -> Array:
    """Whether 1 - exit has lost a fifth of its digits, or five bits for a log. A NaN counts as lost."""
    least_survival = max(plan_for(value).tolerance ** 0.2, 1 / 32 if form.is_log else 0)
    return ~form.exit_is_below(1 - least_survival, value)


def _tails(form: _Form, add: Adder) -> list[Review]:
    """The review for a survival that has cancelled and an exit that underflows, if the form shows them."""

    def by_quadrature(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.survival_by_images(add, wedge, ROUNDS))

    regimes = [Regime(by_quadrature, has_axis=True)]
    if form.inside == -math.inf:
        regimes.append(Regime(lambda wedge: images.log_exit_probability(add, wedge, ROUNDS), has_axis=True))

    def conditions(value: Array, problem: Lines | Wedge) -> list[Array]:
        outline = outline_of(problem)
        has_cancelled = _few_survive(form, value) & (outline.gamma >= plan_for(value).two_rounds_from)
        underflows = form.exit_is_below(least_unscaled(value), value) & outline.is_open
        return [has_cancelled, underflows][: len(regimes)]

    return [Review(conditions, regimes)] if form.shows_small_survival else []
