"""Image series for the mass between two limits, in time or in position.

Each image's share is a difference of two tails, and what both limits have in common drops out exactly. The
rest may still cancel. So each function returns a log that is NaN where too few digits are left.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._formulas import images
from wedgejax._formulas.quadrature import Ends
from wedgejax._formulas.wedge import Wedge
from wedgejax._jax.rules import with_derivatives_of
from wedgejax._numerics.floats import add_in_turn, at_most, column, magnitude, once, weighted_sum
from wedgejax._numerics.special import ROOT_TWO_PI, exp, log, mills, mills_drop

LOSS = {"float64": 256, "float32": 16}  # the most that cancellation may magnify the rounding of a term


def _log_unless_lost(total: Array, size: Array) -> Array:
    return jnp.where(total * LOSS[total.dtype.name] > size, log(total), jnp.nan)


def _log_of_sum(signs: list[int], terms: Array, sizes: Array) -> Array:
    return _log_unless_lost(weighted_sum(signs, terms), weighted_sum(np.ones(len(signs)), sizes))


def _parts(image: images.Passage) -> tuple[Array, Array, Array]:
    """The part of an image's chance of passing that vanishes with E; the size of its rounding; the rest."""
    return image.outer + image.tail, image.outer + abs(image.tail), image.overtaken


def _late_parts(image: images.Passage) -> tuple[Array, Array, Array]:
    """`_parts`, also long after the image is overtaken, when its two Mills ratios all but cancel.

    Their derivatives still do, but those of E are larger by the square of the speed.
    """
    near, far = magnitude(image.speed - image.distance), image.distance + image.speed
    drop = 2 * image.distance * mills_drop(*lax.stop_gradient((near, far)))
    late = image.density * with_derivatives_of(drop, mills(near) - mills(far))
    tail = jnp.where(image.speed > 2 * image.distance, -late, image.outer + image.tail)
    size = jnp.where(
        image.speed > 2 * image.distance, late + image.outer / (1 + image.speed**2), _parts(image)[1]
    )
    return tail, size, image.overtaken


def log_exit_between(first: Wedge, last: Wedge, from_zero: Array, rounds: int) -> Array:
    """The log chance of an upper exit between the times of two wedges, or `from_zero` up to the last."""
    leading = [images.leading_exponents(wedge) for wedge in (first, last)]
    common = jnp.where(last.upper_lead > 0, leading[1][1], leading[1][0])
    common = once(jnp.where((first.upper_lead > 0) & ~from_zero, leading[0][0], common))
    parts = _late_parts if rounds == 1 else _parts  # late windows in wide wedges are the common case

    def term(even: Array, odd: Array) -> tuple[Array, Array]:
        before, (tail, size, ever) = (
            parts(images.passage(wedge, images.offset_of(wedge, even, odd), (line - common, ever - common)))
            for wedge, (line, ever) in zip((first, last), leading, strict=True)
        )
        earlier, earlier_size, is_past = (jnp.where(from_zero, 0, x) for x in before)
        passing = jnp.where(is_past > 0, 0, ever)
        return (1 - 2 * odd) * (passing + tail - earlier), passing + size + earlier_size

    reflections = np.arange(2 * rounds, dtype=common.dtype)
    return common + _log_unless_lost(*add_in_turn(term, reflections - reflections % 2, reflections % 2))


def log_mass_between(ends: Ends, rounds: int) -> Array:
    """The log mass of the surviving paths that have these ends."""
    wedge, position = ends.wedge, jnp.stack([ends.low, ends.low + ends.length])
    start_width, end_width, below = wedge.start_width, wedge.end_width, ends.clearance + position
    x, n = ends.peak + position, column(np.arange(rounds), position)

    def beyond(gap: Array, other: Array, end: Array, x: Array) -> tuple[Array, Array]:
        """The log densities of the images past a line, over the source's, and how far the limits are."""
        reflected = (gap + n * start_width) * (end + n * end_width)
        shifted = (n + 1) * ((n * start_width + other) * end_width + end * start_width)
        distances = x + 2 * (gap + n * start_width), x + 2 * (n + 1) * start_width
        return -2 * jnp.concatenate([reflected, shifted]), jnp.concatenate(distances)

    lower, upper = beyond(*wedge.start, below, x), beyond(*wedge.start[::-1], end_width - below, -x)
    logs = jnp.concatenate([jnp.zeros_like(x)[None], lower[0], upper[0]]) + ends.exponent(position)
    z = jnp.concatenate([x[None], lower[1], -upper[1]])
    tails = exp(logs) * mills(magnitude(z))
    signed, holds_centre = jnp.where(z < 0, -tails, tails), (z[:, 0] < 0) & (z[:, 1] >= 0)
    whole = jnp.where(holds_centre, ROOT_TWO_PI * exp(at_most(logs[:, 0] + z[:, 0] ** 2 / 2, 1)), 0)
    signs, masses = [1] + ([-1] * rounds + [1] * rounds) * 2, whole + signed[:, 0] - signed[:, 1]
    return ends.log_height + _log_of_sum(signs, masses, whole + tails[:, 0] + tails[:, 1])
