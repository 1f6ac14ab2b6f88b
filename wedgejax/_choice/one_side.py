"""The probability of an exit through the upper line, and its first moment. Images alone give both."""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from wedgejax._choice import density, edges
from wedgejax._choice.plan import ROUNDS, least_gamma, least_unscaled, plan_for, rewound
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, Review, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import images, moments
from wedgejax._formulas.wedge import Lines, Wedge, in_units_of, root_of_time, scale, scale_by
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import capped, in_a_loop
from wedgejax._numerics.special import Scaled, log

# The rounds of images in a moment's shortcut. With this many, few wedges need the costly general series.
MOMENT_ROUNDS = 2 * ROUNDS

# A condition takes the value computed so far and the wedge, and selects the elements for a regime.
_Condition = Callable[[Array, Wedge], Array]


def log_upper_exit(lines: Lines) -> Array:
    return elementwise(_log_exit_kernel, edges.log_upper_exit, *lines)


def upper_exit(lines: Lines) -> Array:
    return jnp.exp(elementwise(_log_exit_kernel, edges.log_upper_exit, *lines, last_slope=_growth))


def log_upper_moment(lines: Lines) -> Array:
    """The log of E[τ; τ ≤ t and the exit is through the upper line]."""
    return elementwise(Partial(_log_moment_kernel, False), edges.log_upper_moment, *lines)


def log_upper_mean(lines: Lines) -> Array:
    """The log of E[τ], given an exit through the upper line by t."""
    return elementwise(Partial(_log_moment_kernel, True), edges.log_upper_mean, *lines)


def _growth(log_exit: Array, *lines: Array) -> Array:
    """The derivative in t of the log exit probability, computed as density/probability.

    Differentiating the series instead would lose a tiny derivative in rounding error. The result is 0 where
    the probability underflows.
    """
    underflows = jnp.exp(log_exit) == 0
    return jnp.exp(density.log_upper_density(Lines(*lines)) - jnp.where(underflows, jnp.inf, log_exit))


def _log_exit_kernel(program: Program, *lines: Array) -> Array:
    """The log chance of an upper exit, without the edge cases."""

    def many_rounds(summation: images.Summation, wedge: Wedge) -> Array:
        wedge, _, rounds = rewound(wedge, 1)
        return images.scaled_exit(wedge, rounds, summation).log

    def is_close(wedge: Wedge) -> Array:
        wedge = rewound(wedge, 1)[0]
        return (wedge.lower_gap < wedge.upper_gap) & images.is_close(wedge, wedge.lower_gap)

    def needs_many(value: Array, wedge: Wedge) -> Array:
        return _converges_slowly(value, wedge) | ~(value > math.log(least_unscaled(value)))

    two_rounds = Regime(lambda wedge: log(images.upper_exit(wedge, 2 * ROUNDS, 2 * ROUNDS)))
    wedge = scale(Lines(*lines).leaning_in(lines[4] == jnp.inf))
    return capped(_by_rounds(program, wedge, many_rounds, is_close, two_rounds, needs_many), 0)


def _log_moment_kernel(is_given_exit: bool, program: Program, *arguments: Array) -> Array:
    """The log of E[τ; an upper exit by t], or if `is_given_exit` of E[τ | that exit]; without edge cases."""

    def finish(moment: Scaled, *series: Any) -> Array:
        """The log of the moment, or of the mean, which is the moment over the exit probability.

        The two share their exponent, so only their factors are divided. Subtracting their logs would leave
        the rounding error of a large exponent.
        """
        if not is_given_exit:
            return moment.log
        return log(in_units_of(images.scaled_exit(*series).factor, moment.factor))

    def few_rounds(wedge: Wedge) -> Array:
        """The result from `MOMENT_ROUNDS` rounds of images.

        They are summed in a loop, because a sum along an array axis is costly to differentiate in reverse.
        """
        summation = functools.partial(images.alternating_sum, in_a_loop)
        return finish(moments.by_images(wedge, MOMENT_ROUNDS, summation), wedge, MOMENT_ROUNDS, summation)

    def needs_many(_: Array, wedge: Wedge) -> Array:
        return wedge.gamma < least_gamma(MOMENT_ROUNDS, wedge.gamma)

    # Late exits weigh more in a mean than in a probability. So the wedge is cut off only when survival has
    # fallen to the square of the tolerance.
    def many_rounds(summation: images.Summation, wedge: Wedge, formula: Any = moments.by_images) -> Array:
        wedge, share, rounds = rewound(wedge, 2)
        return log(share) + finish(formula(wedge, rounds, summation), wedge, rounds, summation)

    def is_close(wedge: Wedge) -> Array:
        wedge = rewound(wedge, 2)[0]
        return images.is_close(wedge, jnp.minimum(*wedge.start))

    def pinched(wedge: Wedge) -> Array:
        formula = functools.partial(moments.pinched, terms=plan_for(wedge.gamma).sine_terms)
        return many_rounds(functools.partial(images.either_sum, program.add, is_close(wedge)), wedge, formula)

    def is_pinched(value: Array, wedge: Wedge) -> Array:
        earlier, _, rounds = rewound(wedge, 2)
        return _converges_slowly(value, wedge) & moments.is_pinched(earlier, rounds)

    lines = Lines(*arguments)
    root = root_of_time(lines)
    wedge = scale_by(root, lines)
    exception = is_pinched, Regime(pinched, has_axis=True)
    scaled = _by_rounds(program, wedge, many_rounds, is_close, Regime(few_rounds), needs_many, exception)
    return 2 * log(root) + scaled


def _converges_slowly(value: Array, wedge: Wedge) -> Array:
    return wedge.gamma < plan_for(value).two_rounds_from


def _by_rounds(
    program: Program,
    wedge: Wedge,
    many_rounds: Callable[[images.Summation, Wedge], Array],
    is_close: Callable[[Wedge], Array],
    shortcut: Regime,
    needs_many: _Condition,
    *exceptions: tuple[_Condition, Regime],
) -> Array:
    """Each element's value, from the regime that suits it. The first of these that applies is used.

    First come the `exceptions`, each a condition and its regime. Where the start `is_close` to a line,
    `many_rounds` sums the images in pairs, which would otherwise cancel. Elsewhere it sums them one by one,
    in a small batch and wherever `needs_many` holds. All remaining elements take the `shortcut`.
    """
    paired, alternating = (
        Regime(functools.partial(many_rounds, functools.partial(summation, program.add)), has_axis=True)
        for summation in (images.paired_sum, images.alternating_sum)
    )
    cases = [*exceptions, (lambda _, wedge: is_close(wedge), paired)]
    if not program.is_small:
        cases.append((needs_many, alternating))

    def conditions(value: Array, wedge: Wedge) -> list[Array]:
        return [wedge.starts_inside & condition(value, wedge) for condition, _ in cases]

    review = Review(conditions, [regime for _, regime in cases])
    return by_regime(program, wedge, alternating if program.is_small else shortcut, review)
