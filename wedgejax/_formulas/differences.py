"""Image series for the mass between two limits, in time or in position.

Each image contributes a difference of two tails. The terms that are the same at both limits are left out, so
they cancel exactly. The remaining terms may still cancel in floating point, so each function returns a log
that is NaN where too few digits are left.
"""

from typing import NamedTuple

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


class _Parts(NamedTuple):
    """An image's probability of having passed the line, as tail + overtaken, in the notation of `images`.

    Every field has the shape of the batch.
    """

    tail: Array  # the part that is proportional to the density E
    size: Array  # the magnitude of the terms in `tail`, which sets its rounding error
    overtaken: Array  # the image's probability of ever passing if |m2| > c, and otherwise 0


def _log_unless_lost(total: Array, size: Array) -> Array:
    """log(total), or NaN if the total has cancelled to a small part of its terms' size."""
    return jnp.where(total * LOSS[total.dtype.name] > size, log(total), jnp.nan)


def _parts(image: images.Passage) -> _Parts:
    return _Parts(image.outer + image.tail, image.outer + abs(image.tail), image.overtaken)


def _late_parts(image: images.Passage) -> _Parts:
    """An image's `_Parts`, accurate also where |m2| is much larger than c.

    There the tail is a difference of two nearly equal Mills ratios, which `mills_drop` gives without
    cancellation. The derivatives of that difference still cancel. That is harmless, because the derivatives
    of the factor E are larger by the square of the speed.
    """
    near = magnitude(image.speed - image.distance)
    far = image.distance + image.speed
    drop = 2 * image.distance * mills_drop(*lax.stop_gradient((near, far)))
    late = image.density * with_derivatives_of(drop, mills(near) - mills(far))
    is_late = image.speed > 2 * image.distance
    usual = _parts(image)
    tail = jnp.where(is_late, -late, usual.tail)
    size = jnp.where(is_late, late + image.outer / (1 + image.speed**2), usual.size)
    return _Parts(tail, size, image.overtaken)


def log_exit_between(first: Wedge, last: Wedge, from_zero: Array, rounds: int) -> Array:
    """The log probability of an upper exit between the times of two wedges.

    Where `from_zero` holds, the window starts at time 0 and the first wedge is ignored.
    """
    first_on_line, first_ever = images.leading_exponents(first)
    last_on_line, last_ever = images.leading_exponents(last)
    # exp(common) is factored out of every term, or the terms would underflow far in a tail.
    common = jnp.where(last.upper_lead > 0, last_ever, last_on_line)
    common = once(jnp.where((first.upper_lead > 0) & ~from_zero, first_on_line, common))
    parts_of = _late_parts if rounds == 1 else _parts  # late windows in wide wedges are the common case

    def term(even: Array, odd: Array) -> tuple[Array, Array]:
        """One image's signed chance of passing in the window, and the size of its rounding."""

        def parts_at(wedge: Wedge, on_line: Array, ever: Array) -> _Parts:
            offset = images.offset_of(wedge, even, odd)
            return parts_of(images.passage(wedge, offset, (on_line - common, ever - common)))

        before = _Parts(*(jnp.where(from_zero, 0, x) for x in parts_at(first, first_on_line, first_ever)))
        after = parts_at(last, last_on_line, last_ever)
        # If the image is overtaken at both times, its chance of ever passing appears in both and is left out.
        # Subtracting the two would leave their rounding errors.
        passing = jnp.where(before.overtaken > 0, 0, after.overtaken)
        return (1 - 2 * odd) * (passing + after.tail - before.tail), passing + after.size + before.size

    reflections = np.arange(2 * rounds, dtype=common.dtype)
    return common + _log_unless_lost(*add_in_turn(term, reflections - reflections % 2, reflections % 2))


def log_mass_between(ends: Ends, rounds: int) -> Array:
    """The log probability that a path survives and ends within the interval `ends`.

    The arrays in here have an axis for the images, and then one for the two limits.
    """
    start_width, end_width = ends.wedge.start_width, ends.wedge.end_width
    position = jnp.stack([ends.low, ends.low + ends.length])
    below = ends.clearance + position
    x = ends.peak + position
    n = column(np.arange(rounds), position)

    def beyond(gap: Array, other: Array, end: Array, x: Array) -> tuple[Array, Array]:
        """For the images beyond one line: their log densities relative to the source's, and distances.

        Both are taken at each of the two limits.
        """
        reflected = (gap + n * start_width) * (end + n * end_width)
        shifted = (n + 1) * ((n * start_width + other) * end_width + end * start_width)
        distances = x + 2 * (gap + n * start_width), x + 2 * (n + 1) * start_width
        return -2 * jnp.concatenate([reflected, shifted]), jnp.concatenate(distances)

    lower_gap, upper_gap = ends.wedge.start
    lower_logs, lower_z = beyond(lower_gap, upper_gap, below, x)
    upper_logs, upper_z = beyond(upper_gap, lower_gap, end_width - below, -x)
    logs = jnp.concatenate([jnp.zeros_like(x)[None], lower_logs, upper_logs]) + ends.exponent(position)
    z = jnp.concatenate([x[None], lower_z, -upper_z])
    signs = [1] + ([-1] * rounds + [1] * rounds) * 2

    # At each limit, take the Gaussian tail that points away from the image's centre. The image's mass between
    # the limits is the difference of the two tails, or its whole mass less both if the centre lies between
    # them.
    tails = exp(logs) * mills(magnitude(z))
    signed = jnp.where(z < 0, -tails, tails)
    holds_centre = (z[:, 0] < 0) & (z[:, 1] >= 0)
    whole = jnp.where(holds_centre, ROOT_TWO_PI * exp(at_most(logs[:, 0] + z[:, 0] ** 2 / 2, 1)), 0)
    total = weighted_sum(signs, whole + signed[:, 0] - signed[:, 1])
    size = weighted_sum(np.ones(len(signs)), whole + tails[:, 0] + tails[:, 1])
    return ends.log_height + _log_unless_lost(total, size)
