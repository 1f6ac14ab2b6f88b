"""Exits through the upper line within a window of time that opens at lines.t, with or without a weight."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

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

_ROUNDS = 2 * ROUNDS  # which reach down to a quarter of the usual γ


def log_exit(lines: Lines, length: Array) -> Array:
    """The log chance of an exit in the window, which may open before time 0, and be endless."""
    return elementwise(_log_exit_kernel, edges.log_window, *lines, length)


def log_mean_density(lines: Lines, length: Array) -> Array:
    """`log_exit` less the log of the length, which may be 0. The window lies within [0, inf)."""
    return elementwise(_log_mean_kernel, edges.log_window_mean, *lines, length)


def log_weighted_density(lines: Lines, length: Array, first: Array, last: Array, k: Array) -> Array:
    """`log_mean_density` with a weight that runs from `first` to `last`, linearly in time/(1 - k·time)."""
    return elementwise(_log_weighted_kernel, edges.log_window_mean, *lines, length, first, last, k)


def log_discounted_exit(lines: Lines, length: Array, rate: Array) -> Array:
    """The log of E[exp(-rate·τ)] over the exits in the window, by quadrature alone."""
    return elementwise(_log_discounted_kernel, edges.log_window, *lines, length, rate)


class _Window(NamedTuple):
    a1: Array
    b1: Array
    a2: Array
    b2: Array
    start: Array
    length: Array

    @property
    def lines(self) -> Lines:
        return Lines(*self[:5])


_Case = tuple[Callable[[_Window], Array], Regime]


def _log_exit_kernel(program: Program, *arguments: Array) -> Array:
    window = _Window(*arguments)
    window = window._replace(a2=window.lines.leaning_in(window.length == jnp.inf).a2)
    start = at_least(window.start, 0)
    return _by_cancellation(
        program, window._replace(start=start, length=window.length - (start - window.start))
    )


def _log_mean_kernel(program: Program, *arguments: Array) -> Array:
    return _by_cancellation(program, _Window(*arguments), is_mean=True)


def _by_images(rounds: int, is_mean: bool, window: _Window) -> Array:
    lines, from_zero = window.lines, window.start == 0
    late = jnp.maximum(root_of_time(lines.until(window.start + jnp.inf)) ** 2, 4 * window.start)
    end = jnp.where(window.length == jnp.inf, late, window.start + window.length)
    wedges = (scale_finite(lines.until(t)) for t in (jnp.where(from_zero, end, window.start), end))
    value = differences.log_exit_between(next(wedges), next(wedges), from_zero, rounds)
    return value - log(window.length) if is_mean else value


def _by_one_piece(is_mean: bool, window: _Window) -> Array:
    value = march.log_short_mean(window.lines, window.length, plan_for(window.start).sine_terms)
    value = value if is_mean else value + log(window.length)
    return jnp.where(march.is_short(window.lines, window.length), value, jnp.nan)


def _by_march(is_mean: bool, window: _Window) -> Array:
    weight = jnp.ones_like if is_mean else None
    return march.log_integral(log_density_inside, window.lines, window.length, 0 * window.a1, weight=weight)


def _has_exits(point: tuple[Array, ...]) -> Array:
    return ~edges.log_window_mean(*point)[0]


def _by_cancellation(program: Program, window: _Window, is_mean: bool = False) -> Array:
    """The window's log, by the first formula that does not leave it NaN. The march takes the rest."""
    plan = plan_for(window.start)

    def gamma(x: _Window, t: Array) -> Array:
        return (x.b1 + x.b2) * ((x.b1 + x.b2) / t + (x.a1 + x.a2)) / 4

    def by_images(rounds: int) -> _Case:
        least = least_gamma(rounds, window.start)
        return lambda x: ~(gamma(x, x.start + x.length) < least), Regime(partial(_by_images, rounds, is_mean))

    def may_be_short(x: _Window) -> Array:
        return (gamma(x, x.start) < plan.two_rounds_from) & (2 * x.length <= x.start)

    def review(*cases: _Case) -> Review:
        conditions, regimes = zip(*cases, strict=True)
        return Review(lambda value, x: [jnp.isnan(value) & _has_exits(x) & f(x) for f in conditions], regimes)

    shortcuts = review(by_images(1), (may_be_short, Regime(partial(_by_one_piece, is_mean))))
    general = (
        review(by_images(_ROUNDS)),
        review((_has_exits, Regime(partial(_by_march, is_mean), has_axis=True))),
    )
    return by_regime(program, window, Regime(_unknown), *([shortcuts] if program.is_huge else []), *general)


def _unknown(point: tuple[Array, ...]) -> Array:
    """NaN, as a first value for later regimes to overwrite."""
    return jnp.full_like(point[0], jnp.nan)


class _Weighted(NamedTuple):
    a1: Array
    b1: Array
    a2: Array
    b2: Array
    start: Array
    length: Array
    first: Array
    last: Array
    k: Array


def _log_weighted_kernel(program: Program, *arguments: Array) -> Array:
    def kernel(x: _Weighted) -> Array:
        bend = x.k * x.length / (1 - x.k * x.start)

        def weight(share: Array) -> Array:
            return (x.first * (1 - share) + x.last * share * (1 - bend)) / (1 - bend * share)

        return march.log_integral(
            log_density_inside, Lines(*x[:5]), x.length, 0 * x.a1, weight=weight, pole=1 / x.k
        )

    return _where_needed(program, _Weighted(*arguments), Regime(kernel, has_axis=True))


class _Discounted(NamedTuple):
    a1: Array
    b1: Array
    a2: Array
    b2: Array
    start: Array
    length: Array
    rate: Array


def _log_discounted_kernel(program: Program, *arguments: Array) -> Array:
    regime = Regime(
        lambda x: march.log_integral(log_density_inside, Lines(*x[:5]), x.length, x.rate), has_axis=True
    )
    return _where_needed(program, _Discounted(*arguments), regime)


def _where_needed(program: Program, point: tuple[Array, ...], regime: Regime) -> Array:
    return by_regime(program, point, Regime(_unknown), Review(lambda _, x: [_has_exits(x)], [regime]))
