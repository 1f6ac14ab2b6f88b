"""Survival and its complement.

Images give the exit probability and quadrature gives survival, each with relative accuracy, so the smaller
of the two is never a difference.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._choice import density, edges
from wedgejax._choice.plan import ROUNDS, least_gamma, least_unscaled, plan_for
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, Review, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import doob, images, quadrature
from wedgejax._formulas.wedge import Lines, Wedge, endless_gaps, scale, scale_finite, scale_roughly
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import Adder, capped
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
        return by_regime(program, lines, *_from_doob(form, program.add))
    regimes = _general_series if program.is_small else _with_shortcuts
    return by_regime(program, scale(lines), *regimes(form, program.add), *_tails(form, program.add))


def _general_series(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a small batch: images, and sines below the crossover."""

    def by_images(wedge: Wedge) -> Array:
        return form.of_exit(images.compact_exit_probability(add, wedge, ROUNDS))

    below_crossover = Review(lambda _, wedge: [_needs_sines(wedge)], [_by_sines(form, add)])
    return Regime(by_images, has_axis=True), below_crossover


def _with_shortcuts(form: _Form, add: Adder) -> tuple[Regime, Review]:
    """The regimes of a large batch, with cheaper kernels for wide and for narrow wedges."""

    def conditions(_: Array, wedge: Wedge) -> list[Array]:
        is_wide = wedge.gamma >= plan_for(wedge.gamma).one_round_from
        is_wide &= images.log_wide_remainder(wedge) <= _log_allowed(form, wedge)
        needs_sines = _needs_sines(wedge)
        return [needs_sines & quadrature.is_narrow(wedge), needs_sines, wedge.is_open & ~is_wide]

    def narrow(wedge: Wedge) -> Array:
        return form.of_survival(quadrature.narrow_survival(wedge, plan_for(wedge.gamma).sine_terms))

    wide = Regime(lambda wedge: form.of_exit(images.wide_exit_probability(wedge)))
    by_images = Regime(lambda wedge: form.of_exit(images.exit_probability(wedge, ROUNDS)))
    return wide, Review(conditions, [Regime(narrow), _by_sines(form, add), by_images])


def _from_doob(form: _Form, add: Adder) -> tuple[Regime, Review, Review]:
    """The regimes of a huge batch, which start with Doob's two nearest images, as those need no scaling.

    An element that they do not serve goes the way of `_with_shortcuts`. But with t = inf it takes the rest
    of Doob's formula, or if its survival is small, the series for one bridge.
    """
    wide, shortcuts = _with_shortcuts(form, add)
    tails = _tails(form, add)

    def conditions(value: Array, lines: Lines) -> list[Array]:
        wedge = scale_roughly(lines)
        is_served = doob.log_nearest_remainder(wedge) <= _log_allowed(form, wedge)
        is_left = ~lines.starts_outside & (wedge.end_width > 0) & ~is_served
        return [is_left & case for case in (lines.t == jnp.inf, *shortcuts.conditions(value, wedge), True)]

    def in_the_tails(value: Array, lines: Lines) -> list[Array]:
        wedge = scale_roughly(lines)
        needs_bridge = wedge.gamma < least_gamma(doob.ROUNDS, value)
        if form.shows_small_survival:
            needs_bridge |= _few_survive(form, value)
        is_bridge = (lines.t == jnp.inf) & ~lines.starts_outside & needs_bridge
        return [is_bridge, *(condition for review in tails for condition in review.conditions(value, wedge))]

    first = Regime(lambda lines: form.of_exit(doob.nearest_exit_probability(lines)))
    endless = Regime(lambda lines: form.of_exit(doob.exit_probability(lines)))
    bridge = Regime(lambda lines: form.of_survival(density.bridge(*endless_gaps(lines))))
    finite = [_after(scale_finite, regime) for regime in (*shortcuts.regimes, wide)]
    rare = [_after(scale, regime) for review in tails for regime in review.regimes]
    return first, Review(conditions, [endless, *finite]), Review(in_the_tails, [bridge, *rare])


def _after(scaling: Callable[[Lines], Wedge], regime: Regime) -> Regime:
    """A regime that takes `Lines`, from one that takes the `Wedge` which this scaling makes of them."""
    return regime._replace(kernel=lambda lines: regime.kernel(scaling(lines)))


def _log_allowed(form: _Form, wedge: Wedge) -> Array | float:
    """The log of what a shortcut may leave out of the exit probability."""
    allowed = math.log(plan_for(wedge.gamma).tolerance)
    return allowed + images.log_least_exit(wedge) if form.shows_small_exit else allowed


def _needs_sines(wedge: Wedge) -> Array:
    return wedge.is_open & (wedge.gamma < plan_for(wedge.gamma).two_rounds_from)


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

    def conditions(value: Array, wedge: Wedge) -> list[Array]:
        tails = [
            _few_survive(form, value) & (wedge.gamma >= plan_for(value).two_rounds_from),
            form.exit_is_below(least_unscaled(value), value),
        ]
        return [wedge.starts_inside & tail for tail in tails[: len(regimes)]]

    return [Review(conditions, regimes)] if form.shows_small_survival else []
