"""The image series, which converges like exp(-2·j²·γ) in the number j of reflections.

Time is scaled to 1. The lower and upper line have the slopes m1 and m2, and the gaps p1 and p2 at the start.
The upper gap at the end is q2, and the wedge's width is L0 at the start and L1 at the end.

Seen from the upper line, the images lie at the distances c = p2, p2 + 2·p1, p2 + 2·L0, ..., with alternating
signs. Write e = c - p2 for an image's offset from the start, and h = e(c + p2)/(2·L0) for its depth. Its
density on the line at the end is E = φ(q2)·exp(-L1·h), and it has passed the line by then with probability
E·(M(c + |m2|) + M(c - |m2|)), where M is the Mills ratio. Anderson's series is one minus these terms for both
lines. An image is called overtaken if c < |m2|.
"""

import functools
import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from wedgejax._formulas.outline import Outline
from wedgejax._formulas.wedge import Wedge
from wedgejax._numerics.floats import (
    Adder,
    add_up,
    along_an_axis,
    at_least,
    at_most,
    capped,
    either,
    magnitude,
    once,
)
from wedgejax._numerics.special import ROOT_TWO_PI, Scaled, exp, gauss_legendre, log_add, mills


class Passage(NamedTuple):
    """The terms that images contribute at the upper line, in the notation of the module's docstring.

    `speed` has the wedge's shape. The other fields have that shape broadcast with the shape of the offsets.
    """

    distance: Array  # c
    speed: Array  # |m2|
    density: Array  # E
    outer: Array  # E·M(c + |m2|)
    tail: Array  # the part of `inner` that is proportional to E
    overtaken: Array  # the rest: the image's term in Doob's formula if it is overtaken, and otherwise 0

    @property
    def inner(self) -> Array:
        """E·M(c - |m2|)."""
        return self.tail + self.overtaken


def leading_exponents(wedge: Wedge) -> tuple[Array, Array]:
    """log(√(2π)·E) for the start itself, and the log of its probability of ever passing the line."""
    slope = wedge.upper_slope
    return -(wedge.upper_end**2) / 2, jnp.where(slope < 0, 0, -2 * slope * wedge.upper_gap)


def depth_of(wedge: Wedge, offset: Array) -> Array:
    """The depth h of the image at this offset."""
    return offset * (1 / wedge.start_width) * (offset / 2 + wedge.upper_gap)


@jax.jit  # traced once for all the images
def passage(
    wedge: Wedge, offset: Array, leading: tuple[Array, Array] | None = None, lead: Array | None = None
) -> Passage:
    """What the images at `offset` contribute at the upper line.

    If given, `leading` replaces `leading_exponents(wedge)`, which lets the caller leave out a common factor.
    Likewise `lead` replaces `wedge.upper_lead`.
    """
    on_line, ever = leading_exponents(wedge) if leading is None else leading
    speed = magnitude(wedge.upper_slope)
    distance = wedge.upper_gap + offset
    depth = depth_of(wedge, offset)
    lead = wedge.upper_lead if lead is None else lead
    density = exp(on_line - wedge.end_width * depth) / ROOT_TWO_PI

    # For an overtaken image the argument of M is negative, and M could overflow. So use the reflection
    # M(-z) = 1/φ(z) - M(z). The product E/φ(z) is the image's probability of ever passing, and is computed as
    # a single exponential.
    behind = offset - lead
    overtaken = behind < 0
    ever = ever - wedge.end_width * depth + offset * (offset / 2 - lead)
    tail = jnp.where(overtaken, -density, density) * mills(magnitude(behind))
    ever = exp(jnp.where(overtaken, at_most(ever, 1), -jnp.inf))
    return Passage(distance, speed, density, density * mills(distance + speed), tail, ever)


def offset_of(wedge: Wedge, even: ArrayLike, odd: ArrayLike) -> Array:
    """The offset of the image with even + odd reflections, where odd is 0 or 1."""
    return even * wedge.start_width + 2 * odd * wedge.lower_gap


Term = Callable[[Array], Array]  # a term of the series, as a function of an image's offset
Summation = Callable[[Wedge, Term, int], Array]  # the signed sum of the terms in a number of rounds


def _reflections(rounds: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """For each image in these rounds: its sign, and its number of reflections split as even + (0 or 1)."""
    count = np.arange(2 * rounds)
    return 1 - 2 * (count % 2), count - count % 2, count % 2


def alternating_sum(add: Adder, wedge: Wedge, term: Term, rounds: int) -> Array:
    """Σ ±term(offset), over the images of so many rounds."""
    return add(lambda even, odd: term(offset_of(wedge, even, odd)), wedge.end_width, *_reflections(rounds))


def paired_sum(add: Adder, wedge: Wedge, term: Term, rounds: int) -> Array:
    """Σ ±term(offset) for a start close to a line, where neighbouring images all but cancel.

    Each difference between neighbours is taken as the integral of the derivative between them.
    """
    by_lower = wedge.lower_gap < wedge.upper_gap
    step = 2 * jnp.where(by_lower, wedge.lower_gap, -wedge.upper_gap)
    nodes, weights = gauss_legendre(5 if step.dtype == np.float64 else 3)

    def part(even: Array, node: Array) -> Array:
        """Minus the term's derivative at one quadrature node between a pair of images.

        The node 0 is special. It stands for the term of the start itself, which belongs to no pair if the
        start is close to the upper line.
        """
        between = (even + jnp.where(by_lower, 0.0, 2.0)) * wedge.start_width + node * step
        offset = jnp.where(node == 0, 0, between)
        value, derivative = jax.jvp(term, (offset,), (jnp.broadcast_to(step, offset.shape),))
        return jnp.where(node == 0, jnp.where(by_lower, 0, value), -derivative)

    all_weights = np.append(1, np.tile(weights, rounds))
    evens = np.append(0, np.repeat(2 * np.arange(rounds), len(nodes)))
    all_nodes = np.append(0, np.tile(nodes, rounds))
    return add(part, step, all_weights, evens, all_nodes)


def either_sum(add: Adder, in_pairs: Array, wedge: Wedge, term: Term, rounds: int) -> Array:
    """`paired_sum` for the elements that are `in_pairs`, and `alternating_sum` for the others."""
    paired = paired_sum(add, wedge, term, rounds)
    return jnp.where(in_pairs, paired, alternating_sum(add, wedge, term, rounds))


def is_close(wedge: Wedge, gap: Array) -> Array:
    """Whether terms change by less than about a fifth over twice `gap`, so that they need `paired_sum`."""
    lead = wedge.upper_lead - wedge.lower_gap
    mills_rate = jnp.maximum(lead, 0) + 1 / (1 + abs(lead))
    return gap * (wedge.end_width + jnp.sqrt(wedge.end_width / wedge.start_width) + mills_rate) < 0.1


def _probability(images: Passage) -> Array:
    """The chance that an image has passed the line by time 1."""
    return images.outer + images.inner


def _with_partials(wedge: Wedge, reflections: int, image: Passage) -> tuple[Array, ...]:
    """An image's probability of having passed, and its derivatives in m1, p1, m2 and p2.

    The derivatives reuse the fields of `image`, and need no further exponential or Mills ratio.
    """
    total = once(_probability(image))
    gap = wedge.upper_gap

    # Distance and depth are linear in the lower and the upper gap, with these coefficients.
    lower = reflections + reflections % 2
    upper = reflections - reflections % 2 + 1
    lower_depth = lower**2 / 2
    upper_depth = (upper**2 - 1) / 2
    depth = lower_depth * wedge.lower_gap + upper_depth * gap
    spread = wedge.lower_slope + wedge.upper_slope

    distance = image.distance
    speed = image.speed
    approaching = wedge.upper_slope < 0
    by_distance = 2 * (image.outer * speed - image.density)
    by_speed = 2 * image.outer * distance
    by_upper_slope = jnp.where(
        approaching, (distance - gap) * total - by_speed, by_speed - (distance + gap) * total
    )
    return (
        total,
        -depth * total,
        lower * by_distance - (lower * speed + lower_depth * spread) * total,
        by_upper_slope - depth * total,
        upper * by_distance - (upper * speed + wedge.upper_slope + upper_depth * spread) * total,
    )


def _image(wedge: Wedge, reflections: int, keep_density: bool, *shared: Any) -> Passage:
    """The `passage` of the image with so many reflections; without `keep_density`, only Doob's part of it."""
    image = passage(wedge, offset_of(wedge, reflections - reflections % 2, reflections % 2), *shared)
    nothing = jnp.zeros_like(image.density)
    return image if keep_density else image._replace(density=nothing, outer=nothing, tail=nothing)


@functools.partial(jax.custom_jvp, nondiff_argnums=(1, 2))
def upper_exit(wedge: Wedge, images: int, with_density: int) -> Array:
    """The probability of leaving through the upper line, from so many images.

    Only the first `with_density` of them keep the terms in E.
    """
    return add_up((-1) ** j * _probability(_image(wedge, j, j < with_density)) for j in range(images))


@upper_exit.defjvp
def _upper_exit_rule(
    images: int, with_density: int, primals: tuple[Wedge], tangents: tuple[Wedge]
) -> tuple[Array, Array]:
    """The probability and its tangent, from explicit partials that reuse the value's exp and M."""
    (wedge,) = primals
    (change,) = tangents
    # XLA gives each exponential and Mills ratio a loop of its own. Without `once`, each of those loops would
    # recompute these shared values.
    shared = jax.tree.map(once, (leading_exponents(wedge), wedge.upper_lead))
    passages = [_image(wedge, j, j < with_density, *shared) for j in range(images)]
    rows = [_with_partials(wedge, j, image) for j, image in enumerate(passages)]
    value, *sums = (add_up((-1) ** j * x for j, x in enumerate(terms)) for terms in zip(*rows, strict=True))
    return value, add_up(map(operator.mul, sums, change))


def exit_probability(wedge: Wedge, rounds: int) -> Array:
    """The probability of leaving through either line."""
    # In a loop, the two sides are compiled once.
    upper, lower = lax.map(lambda turned: upper_exit(turned, 2 * rounds, 2 * rounds), wedge.both_ways)
    return upper + lower


def compact_exit_probability(add: Adder, wedge: Wedge, rounds: int) -> Array:
    """The probability of leaving through either line, as one sum: an eighth of the code, but slower."""

    def term(is_lower: Array, even: Array, odd: Array) -> Array:
        turned = wedge.mirrored(is_lower == 1)
        return _probability(passage(turned, offset_of(turned, even, odd)))

    signs, evens, odds = (np.tile(x, 2) for x in _reflections(rounds))
    return add(term, wedge.end_width, signs, np.repeat([0, 1], 2 * rounds), evens, odds)


def one_line_exit_probability(wedge: Wedge) -> Array:
    """The sum of the two single-line exit probabilities.

    The line that ends farther away contributes only its term in Doob's formula, without normal tails.
    """
    near = wedge.mirrored(wedge.lower_end < wedge.upper_end)
    return capped(upper_exit(near, 1, 1) + upper_exit(near.mirrored(), 1, 0), 1)


def log_one_line_remainder(outline: Outline) -> Array:
    """The log of a bound on the error of `one_line_exit_probability`.

    That approximation drops the far line's normal tails, and counts twice the paths that meet both lines. The
    probability of those paths is at most that of meeting the far line by t.
    """
    lower, upper = ((line.end_depth, line.early_depth) for line in (outline.lower, outline.upper))
    far_end, far_early = either(lower[0] < upper[0], upper, lower)
    return math.log(4) - at_most(far_end, at_least(far_early, outline.both_depth))


def log_least_exit(outline: Outline) -> Array:
    """The log of a lower bound on the exit probability, from each line alone.

    It stops falling where the probability underflows, and is no longer a bound there.
    """
    depth = at_most(outline.lower.early_depth, outline.upper.early_depth)
    return -at_most(depth, -math.log(jnp.finfo(depth.dtype).tiny)) - math.log(100)


def anderson(wedge: Wedge, rounds: int) -> Array:
    """Survival from exactly the images with up to two reflections for each round, as in the paper."""

    def through_upper(wedge: Wedge) -> Array:
        last = passage(wedge, offset_of(wedge, 2 * rounds, 0))  # its own reflection is not included
        unreflected = jnp.where(wedge.upper_slope < 0, last.inner, last.outer)
        paired = alternating_sum(along_an_axis, wedge, lambda x: _probability(passage(wedge, x)), rounds)
        return paired + unreflected

    return 1 - through_upper(wedge) - through_upper(wedge.mirrored())


def without_common_factor(wedge: Wedge) -> tuple[Array, tuple[Array, Array]]:
    """The log of a factor that all images share, and the `leading` exponents that leave it out."""
    on_line, ever = leading_exponents(wedge)
    lead = wedge.upper_lead
    common = jnp.where(lead > 0, ever, on_line)
    return common, (jnp.where(lead > 0, -(lead**2) / 2, 0), jnp.zeros_like(lead))


def scaled_exit(wedge: Wedge, rounds: int, summation: Summation) -> Scaled:
    """The probability of leaving through the upper line, also where that underflows."""
    common, leading = without_common_factor(wedge)
    total = summation(wedge, lambda offset: _probability(passage(wedge, offset, leading)), rounds)
    return Scaled(common, total)


def log_exit_probability(add: Adder, wedge: Wedge, rounds: int) -> Array:
    """The log probability of leaving through either line, also where that underflows."""
    sides = scaled_exit(wedge.both_ways, rounds, functools.partial(alternating_sum, add))
    return log_add(*sides.log)
