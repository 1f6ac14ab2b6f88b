"""Exits through the upper line within a window of time that opens at lines.t, with or without a weight."""

from collections.abc import Callable
from functools import partial, reduce
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from wedgejax._choice import edges
from wedgejax._choice.density import log_density_inside
from wedgejax._choice.plan import ROUNDS, least_gamma, plan_for
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, Review, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import differences, march
from wedgejax._formulas.wedge import Lines, root_of_time, scale_finite
from wedgejax._numerics.floats import at_least
from wedgejax._numerics.special import log

_ROUNDS = 2 * ROUNDS  # twice the rounds suffice down to a quarter of the usual least γ


def log_exit(lines: Lines, length: Array) -> Array:
    """The log probability of an exit in the window, which may start before time 0 and may be infinite."""
    return elementwise(_log_exit_kernel, edges.log_window, *lines, length)


def log_mean_density(lines: Lines, length: Array) -> Array:
    """The log of the exit density's mean over a window within [0, inf), whose length may be 0."""
    return elementwise(_log_mean_kernel, edges.log_window_mean, *lines, length)


def log_weighted_density(lines: Lines, length: Array, k: Array, *ends: Array) -> Array:
    """The log of the mean of the exit density times a weight, over a window within [0, inf).

    The weight is a product of factors, each linear in s/(1 - k·s), where s is the time. `ends` holds two
    arrays for each factor in turn: its values at the start and at the end of the window.
    """
    return elementwise(_log_weighted_kernel, edges.log_window_mean, *lines, length, k, *ends)


def log_discounted_exit(lines: Lines, length: Array, rate: Array) -> Array:
    """The log of E[exp(-rate·τ)] over the exits in the window, by quadrature alone."""
    return elementwise(_log_discounted_kernel, edges.log_window, *lines, length, rate)


class _Window(NamedTuple):
    """A window of time, and the lines that paths leave through. All the arrays have one shape."""

    lines: Lines  # lines.t is the start of the window
    length: Array
    others: tuple[Array, ...] = ()  # the parameters of a weight or of a discount

    @classmethod
    def of(cls, arguments: tuple[Array, ...]) -> "_Window":
        return cls(Lines(*arguments[:5]), arguments[5], arguments[6:])

    @property
    def start(self) -> Array:
        return self.lines.t

    def gamma_at(self, t: Array) -> Array:
        a1, b1, a2, b2, _ = self.lines
        return (b1 + b2) * ((b1 + b2) / t + (a1 + a2)) / 4


_Case = tuple[Callable[[_Window], Array], Regime]  # which elements a regime may serve, and that regime


def _log_exit_kernel(program: Program, *arguments: Array) -> Array:
    lines, length, _ = _Window.of(arguments)
    lines = lines.leaning_in(length == jnp.inf)
    start = at_least(lines.t, 0)
    return _by_first_that_serves(program, _Window(lines.until(start), length - (start - lines.t)))


def _log_mean_kernel(program: Program, *arguments: Array) -> Array:
    return _by_first_that_serves(program, _Window.of(arguments), is_mean=True)


def _by_images(rounds: int, is_mean: bool, window: _Window) -> Array:
    """The log of the window's mass or mean, as a difference of images; NaN where that cancels."""
    lines = window.lines
    from_zero = window.start == 0
    late = jnp.maximum(root_of_time(lines.until(window.start + jnp.inf)) ** 2, 4 * window.start)
    end = jnp.where(window.length == jnp.inf, late, window.start + window.length)
    # Time 0 cannot be scaled to 1. The first wedge is then ignored, and need only be finite.
    first = scale_finite(lines.until(jnp.where(from_zero, end, window.start)))
    last = scale_finite(lines.until(end))
    value = differences.log_exit_between(first, last, from_zero, rounds)
    return value - log(window.length) if is_mean else value


def _by_one_piece(is_mean: bool, window: _Window) -> Array:
    """The log of the window's mass or mean, by one Gauss-Legendre rule; NaN unless `march.is_short`."""
    value = march.log_short_mean(window.lines, window.length, plan_for(window.start).sine_terms)
    value = value if is_mean else value + log(window.length)
    return jnp.where(march.is_short(window.lines, window.length), value, jnp.nan)


def _by_march(is_mean: bool, window: _Window) -> Array:
    """The log of the window's mass or mean, by as many pieces as it needs."""
    weight = jnp.ones_like if is_mean else None
    no_rate = 0 * window.lines.a1
    return march.log_integral(log_density_inside, window.lines, window.length, no_rate, weight=weight)


def _has_exits(window: _Window) -> Array:
    return ~edges.log_window_mean(*window.lines, window.length, *window.others)[0]


def _unknown(window: _Window) -> Array:
    """NaN, as a first value for later regimes to overwrite."""
    return jnp.full_like(window.lines.a1, jnp.nan)


def _by_first_that_serves(program: Program, window: _Window, is_mean: bool = False) -> Array:
    """The log of the window's mass or mean, by the first formula that does not leave it NaN."""
    plan = plan_for(window.start)

    def by_images(rounds: int) -> _Case:
        def converges(x: _Window) -> Array:
            return ~(x.gamma_at(x.start + x.length) < least_gamma(rounds, x.start))

        return converges, Regime(partial(_by_images, rounds, is_mean))

    def may_be_short(x: _Window) -> Array:
        return (x.gamma_at(x.start) < plan.two_rounds_from) & (2 * x.length <= x.start)

    def review(*cases: _Case) -> Review:
        def conditions(value: Array, x: _Window) -> list[Array]:
            return [jnp.isnan(value) & _has_exits(x) & may_serve(x) for may_serve, _ in cases]

        return Review(conditions, [regime for _, regime in cases])

    by_one_piece = may_be_short, Regime(partial(_by_one_piece, is_mean))
    by_march = _has_exits, Regime(partial(_by_march, is_mean), has_axis=True, has_loop=True)
    shortcuts = [review(by_images(1), by_one_piece)] if program.is_huge else []
    general = review(by_images(_ROUNDS)), review(by_march)
    return by_regime(program, window, Regime(_unknown), *shortcuts, *general)


def _log_weighted_kernel(program: Program, *arguments: Array) -> Array:
    def by_march(x: _Window) -> Array:
        k, *ends = x.others
        bend = k * x.length / (1 - k * x.start)

        def weight(share: Array) -> Array:
            factors = (
                (first * (1 - share) + last * share * (1 - bend)) / (1 - bend * share)
                for first, last in zip(ends[::2], ends[1::2], strict=True)
            )
            return reduce(jnp.multiply, factors)

        no_rate = 0 * x.lines.a1
        return march.log_integral(log_density_inside, x.lines, x.length, no_rate, weight=weight, pole=1 / k)

    return _where_any_exit(program, _Window.of(arguments), by_march)


def _log_discounted_kernel(program: Program, *arguments: Array) -> Array:
    def by_march(x: _Window) -> Array:
        # The march squares times and rates, which would overflow in a tiny wedge. So that one is magnified.
        (a1, b1, a2, b2, start), length, (rate,) = x
        unit = lax.stop_gradient(jnp.where(b1 + b2 < 1e-3, b1 + b2, 1))
        zoom = 1 / unit
        lines = Lines(a1 * unit, b1 * zoom, a2 * unit, b2 * zoom, start * zoom * zoom)
        return march.log_integral(log_density_inside, lines, length * zoom * zoom, rate * unit * unit)

    return _where_any_exit(program, _Window.of(arguments), by_march)


def _where_any_exit(program: Program, window: _Window, kernel: Callable[[_Window], Array]) -> Array:
    """kernel(window) for the elements that have exits. The others skip the kernel, and get NaN."""
    review = Review(lambda _, x: [_has_exits(x)], [Regime(kernel, has_axis=True, has_loop=True)])
    return by_regime(program, window, Regime(_unknown), review)
