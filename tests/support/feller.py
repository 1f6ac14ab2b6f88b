"""The law of a decision model with flat bounds, from the textbook series."""

import numpy as np


def strip_density(t, side, v, a, z):
    """Feller's series for flat bounds at 0 and a."""
    v, z = (-v, 1 - z) if side == 1 else (v, z)
    k = np.arange(1, 200)
    terms = k * np.sin(k * np.pi * z) * np.exp(-((k * np.pi / a) ** 2) * t / 2)
    return np.pi / a**2 * np.exp(-v * a * z - v**2 * t / 2) * terms.sum()


def strip_survival(t, v, a, z):
    """The integral of both of Feller's series from t on."""
    k = np.arange(1, 200)
    rate = v**2 / 2 + (k * np.pi / a) ** 2 / 2
    sides = sum(np.exp(-u * a * w) * np.sin(k * np.pi * w) for u, w in ((v, z), (-v, 1 - z)))
    return np.pi / a**2 * (k * sides * np.exp(-rate * t) / rate).sum()
