"""Random corridors, and their law by brute force in NumPy: images, on a grid finer than every segment."""

import itertools
from typing import NamedTuple
from unittest import mock

import numpy as np
from scipy.special import log_ndtr, logsumexp

from wedgejax.piecewise import _methods

NODES, WEIGHTS = np.polynomial.legendre.leggauss(16)
KNOTS = 6


def corridor(random, kind):
    """(times, lower, upper, drift) with KNOTS knots."""
    lengths = random.uniform(0.15, 0.6, KNOTS - 1)
    half = random.uniform(0.7, 1.4, KNOTS)
    middle = np.append(0, np.cumsum(random.normal(0, 0.25, KNOTS - 1)))
    knot = random.integers(1, KNOTS - 1)
    if kind == "short":
        lengths[random.integers(KNOTS - 1, size=2)] = 10 ** random.uniform(-3, -2, 2)
    if kind == "jump":
        lengths[knot] = 0
    if kind == "neck":
        half[knot] = random.uniform(0.05, 0.3)
    if kind == "wide":
        half *= 10 ** random.uniform(0, 0.6, KNOTS)
    if kind == "near":
        middle[0] = half[0] * (1 - 10 ** random.uniform(-4, -1))
    lower, upper = middle - half, middle + half
    if kind == "one line":
        lower[random.integers(2) * knot :] = -np.inf
    return np.append(0, np.cumsum(lengths)), lower, upper, random.normal(0, 1, KNOTS - 1)


KINDS = "even", "short", "jump", "neck", "wide", "near", "one line"


def only(method):
    """A context in which a traced call has no other method, and so gives NaN where this one declines."""
    return mock.patch.object(_methods, "in_turn", return_value=[[method]])


class Law(NamedTuple):
    survival: float
    upper_exit: float
    upper_density: float
    position_density: float


def _rule(cuts, spacing):
    parts = [np.linspace(a, b, int((b - a) / spacing) + 2)[1:] for a, b in itertools.pairwise(cuts)]
    edges = np.concatenate([cuts[:1], *parts])
    half = np.diff(edges)[:, None] / 2
    return (edges[:-1, None] + half * (NODES + 1)).ravel(), (half * WEIGHTS).ravel()


def _images(a1, b1, a2, b2, t):
    """(position, sign, log weight) of each image, for starts that lie b1 and b2 from the lines."""
    width, spread = b1 + b2, a1 + a2
    count = int(np.sqrt(20 / (width * (spread + width / t)).min())) + 1
    for n in range(-count - 1, count + 1):
        yield -2 * n * width, 1, -2 * n * (n * spread * width + a1 * b2 - a2 * b1)
        yield -2 * b1 - 2 * n * width, -1, -2 * (a1 + n * spread) * (b1 + n * width)


def _transition(wedge, steps):
    t = wedge[-1]
    images = (sign * np.exp(weight - (steps - s) ** 2 / (2 * t)) for s, sign, weight in _images(*wedge))
    return sum(images) / np.sqrt(2 * np.pi * t)


def upper_exit_and_density(wedge):
    (_, _, a, b, t), chance, density = wedge, 0, 0
    for s, sign, weight in _images(*wedge):
        if (c := b - s)[0] > 0:
            tails = log_ndtr(-(a * t + c) / np.sqrt(t)), log_ndtr((a * t - c) / np.sqrt(t)) - 2 * a * c
            chance += sign * np.exp(weight + np.logaddexp(*tails))
            density += sign * c * np.exp(weight - (c + a * t) ** 2 / (2 * t)) / np.sqrt(2 * np.pi * t**3)
    return chance, density


def brute_force(times, lower, upper, drift, t, x):
    """The law at a time t that is not a knot."""
    count = np.searchsorted(times, t)
    lengths = np.diff([*times[:count], t])
    absent = np.isinf(lower[:-1] + lower[1:])
    floor = min(upper.min(), x, 0) - abs(drift).max() * t - 9 * np.sqrt(t)
    nodes, masses, exited = np.zeros(1), np.ones(1), 0.0
    for k, length in enumerate(lengths):
        low = np.full(2, floor) if absent[k] else lower[k : k + 2]
        exited += masses[nodes > upper[k]].sum()
        kept = (low[0] < nodes) & (nodes < upper[k])
        nodes, masses = nodes[kept], masses[kept]
        if length == 0:
            continue
        fall, rise = np.array([low[0] - low[1], upper[k + 1] - upper[k]]) / (times[k + 1] - times[k])
        wedge = fall + drift[k], nodes - low[0], rise - drift[k], upper[k] - nodes, length
        chance, density = (masses @ part for part in upper_exit_and_density(wedge))
        exited += chance
        position = masses @ _transition(wedge, x - nodes - drift[k] * length)
        ends = low[0] - fall * length, upper[k] + rise * length
        following = np.flatnonzero(lengths[k + 1 :])[:1] + k + 1
        moves = abs(np.diff([np.maximum(lower, floor), upper])).max(0)
        spacing = min(
            2 * min(np.sqrt(h), 3 * h / moves[j]) for j, h in enumerate(lengths) if j in (k, *following)
        )
        cuts = np.unique(np.clip([*ends, *lower[following], *upper[following]], *ends))
        points, weights = _rule(cuts, spacing)
        masses = weights * (_transition(wedge, points[:, None] - nodes - drift[k] * length) @ masses)
        nodes = points
    return Law(masses.sum(), exited, density, position * (ends[0] < x < ends[1]))


def at_looks(times, lower, upper, drift):
    """The log survival after the last look, and the log of an upper exit at each, by Armitage's recursion."""
    lengths, nodes, logs, exits = np.diff(times), np.zeros(1), np.zeros(1), []
    for k, (length, low, high) in enumerate(zip(lengths, lower[1:], upper[1:], strict=True)):
        if length == 0:
            exits.append(logsumexp(np.where(nodes > high, logs, -np.inf)))
            logs = np.where((low < nodes) & (nodes < high), logs, -np.inf)
            continue
        means, ends = nodes + drift[k] * length, np.clip([low, high], -12, 35)
        exits.append(logsumexp(logs + log_ndtr((means - high) / np.sqrt(length))))
        cuts = np.unique(np.clip([*ends, *lower[k + 2 : k + 3], *upper[k + 2 : k + 3]], *ends))
        nodes, weights = _rule(cuts, np.sqrt(min(length, *filter(None, lengths[k : k + 3]))))
        logs = logsumexp(logs - (nodes[:, None] - means) ** 2 / (2 * length), axis=1)
        logs += np.log(weights / np.sqrt(2 * np.pi * length))
    return logsumexp(logs), np.array(exits)
