"""The chances of a stop at each look, without the recursion of `wedgejax.sequential`."""

from math import inf

import numpy as np

from tests.support import corridors


def exits(fractions, lower, upper, drift):
    """The lower and the upper chances at each look, by brute force."""
    times, drifts = np.append(0, fractions), np.full(len(fractions), drift)
    low, high = (np.append(x, z * np.sqrt(fractions)) for x, z in ((-inf, lower), (inf, upper)))
    ways = (-high, -low, -drifts), (low, high, drifts)
    with np.errstate(all="ignore"):
        return np.exp([corridors.at_looks(times, *way)[1] for way in ways])


def bounds_of(design):
    return map(np.asarray, (design.fractions, design.lower, design.upper))


def slope(function, x, step=1e-3):
    return np.tensordot([1, -8, 8, -1], [function(x + k * step) for k in (-2, -1, 1, 2)], 1) / (12 * step)
