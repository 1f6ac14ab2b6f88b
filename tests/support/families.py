"""Seeded wedges that cover the whole domain, with its hard corners alone and in pairs."""

import itertools

import numpy as np


def _log_uniform(random, low, high):
    return np.exp(random.uniform(np.log(low), np.log(high)))


# Each trait changes a wedge that is described by γ, its width at the start over that at the end, the
# start's share of the width, and the offset of the end's middle from the start, all with time scaled to 1.
TRAITS = {
    "ordinary": lambda random: {},
    "crossover": lambda random: {
        "gamma": random.choice([0.031, 0.54, 1.17, 2.17, 4.68]) * random.uniform(0.98, 1.02)
    },
    "narrow": lambda random: {"gamma": _log_uniform(random, 0.004, 0.3)},
    "far lines": lambda random: {"gamma": _log_uniform(random, 10, 1e8)},
    "near a line": lambda random: {"share": _log_uniform(random, 1e-10, 0.05)},
    "strong drift": lambda random: {"offset": random.choice([-1, 1]) * _log_uniform(random, 3, 1000)},
    "about to meet": lambda random: {"ratio": _log_uniform(random, 10, 1e5)},
    "long time": lambda random: {"ratio": _log_uniform(random, 1e-7, 0.1)},
    "nearly parallel": lambda random: {
        "ratio": 1 + random.choice([-1, 0, 1]) * _log_uniform(random, 1e-7, 0.01)
    },
    "level line": lambda random: {"level": random.choice([-1, 0, 1]) * _log_uniform(random, 1e-8, 1)},
}


def _wedge(random, traits):
    shape = {
        "gamma": _log_uniform(random, 0.2, 10),
        "ratio": _log_uniform(random, 0.1, 10),
        "share": random.uniform(0.05, 0.5),
        "offset": random.normal(0, 1.5),
    }
    for trait in traits:
        shape |= TRAITS[trait](random)
    start_width, end_width = (2 * np.sqrt(shape["gamma"] * shape["ratio"] ** k) for k in (1, -1))
    b1, b2 = start_width * shape["share"], start_width * (1 - shape["share"])
    a1 = end_width * random.uniform() + shape["offset"] - b1
    if "level" in shape:
        a1 = random.choice([shape["level"], end_width - start_width - shape["level"]])
    a2 = end_width - start_width - a1
    root = _log_uniform(random, 1e-3, 1e3)
    lines = [(a1 / root, b1 * root), (a2 / root, b2 * root)]
    return [*itertools.chain(*lines[:: random.choice([-1, 1])]), root**2]


def wedges(each, seed=0):
    """(names, rows of a1, b1, a2, b2, t, x). Every number is exact in float32."""
    random, names, rows = np.random.default_rng(seed), [], []
    for traits in [*itertools.combinations(TRAITS, 2), ("forever",)] * each:
        forever = traits == ("forever",)
        a1, b1, a2, b2, t = np.float32(_wedge(random, () if forever else traits)).astype(float)
        share = _log_uniform(random, 1e-4, 0.5)
        x = float(np.float32(-a1 * t - b1 + ((a1 + a2) * t + b1 + b2) * random.choice([share, 1 - share])))
        if forever:
            a1, a2, t, x = abs(a1), abs(a2), np.inf, 0.0
        if -a1 * t - b1 < x < a2 * t + b2 and (b1 + b2) * (a1 + a2 + (b1 + b2) / t) / 4 > 0.003:
            names.append(" + ".join(traits))
            rows.append([a1, b1, a2, b2, t, x])
    return np.array(names), np.array(rows)
