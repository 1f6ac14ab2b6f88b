"""The first moment of an exit through the upper line, E[τ; τ ≤ 1 and the exit is through it].

In the terms of `images`, each image adds ±c·E·G(c), where G(c) = (M(c - m) - M(c + m))/m and m = |m2|.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._formulas import images, sines
from wedgejax._formulas.wedge import Wedge
from wedgejax._numerics.special import Scaled, mills_drop

POWERS = {"float64": 14, "float32": 7}  # the degree of the Taylor series of G in `pinched`


def _duration(image: images.Passage) -> Array:
    """E·G(c). If the line is nearly level or far away, the difference in G cancels: use `mills_drop`."""
    c, speed = image.distance, image.speed
    is_flat = (speed < c / 2) | (speed < 0.5)
    reach = jnp.where(is_flat, speed, 0)
    difference = (image.inner - image.outer) / jnp.where(is_flat, 1, speed)
    return jnp.where(is_flat, 2 * image.density * mills_drop(c - reach, c + reach), difference)


def by_images(wedge: Wedge, rounds: int, summation: images.Summation) -> Scaled:
    """The moment, from so many rounds of images."""
    common, leading = images.without_common_factor(wedge)

    def term(offset: Array) -> Array:
        image = images.passage(wedge, offset, leading)
        return image.distance * _duration(image)

    return Scaled(common, summation(wedge, term, rounds))


def is_pinched(wedge: Wedge, rounds: int) -> Array:
    """Whether the images lie so close together that G is nearly the same for all of them."""
    return 2 * rounds * wedge.start_width * (1 + abs(wedge.upper_slope)) < 1


def pinched(wedge: Wedge, rounds: int, summation: images.Summation, terms: int) -> Scaled:
    """The moment for a wedge that `is_pinched`.

    Write G(c) as its value at the start plus a change. The first part multiplies Σ ±c·E, which nearly cancels
    in such a wedge, so that sum is taken from the sine series. Only the change in G is summed over the
    images.

    The change comes from the Taylor series of G about the start. G(c) is the integral of exp(-cs -
    s²/2)·2·sinh(ms)/m over s > 0, so its derivatives in c are, up to sign, the moments of that integrand in
    s. Integration by parts gives a recurrence for them, coupled to the moments with cosh in place of sinh.
    """
    common, leading = images.without_common_factor(wedge)
    unit = wedge.start_width
    start = images.passage(wedge, jnp.zeros_like(unit), leading)
    gap, speed = start.distance * unit, start.speed * unit

    def next_moments(last: tuple[Array, ...], k: Array) -> tuple[tuple[Array, ...], Array]:
        """The kth moments of the sinh, times unit^k/k!, and of the cosh, times one more unit."""
        older_sinh, sinh, older_cosh, cosh = last
        next_sinh = (unit**2 * older_sinh + cosh - gap * sinh) / k
        return (sinh, next_sinh, cosh, (unit**2 * older_cosh + speed**2 * sinh - gap * cosh) / k), next_sinh

    duration = _duration(start)
    powers = np.arange(1, 1 + POWERS[unit.dtype.name], dtype=unit.dtype)
    first: tuple[Array, ...] = 0 * unit, duration, 2 * start.density, (start.inner + start.outer) * unit
    coefficients = lax.scan(next_moments, first, jnp.asarray(powers))[1]

    def term(offset: Array) -> Array:
        """c·E·(G(c) - G at the start), with G by Horner's rule."""
        x = offset * (-1 / unit)
        zero = jnp.zeros_like(offset)
        change = lax.scan(lambda total, c: ((total + c) * x, None), zero, coefficients, reverse=True)[0]
        density = jnp.exp(-wedge.end_width * images.depth_of(wedge, offset))
        return (wedge.upper_gap + offset) * density * change

    return Scaled(common, duration * sines.upper_flux(wedge, terms).value + summation(wedge, term, rounds))
