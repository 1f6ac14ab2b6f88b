"""Ground truth in Arb ball arithmetic: the image series alone, at a precision that outlasts its cancellation.

The functions take (a1, b1, a2, b2, t) as arb numbers, with None for t = inf.
"""

import math

import numpy as np
from flint import acb, arb, ctx


def _cdf(z):
    return (-z / arb(2).sqrt()).erfc() / 2


def _between(low, high):
    return _cdf(-low) - _cdf(-high) if low.mid() > 0 else _cdf(high) - _cdf(low)


def _sources(a1, b1, a2, b2, t):
    """(position, signed weight) of each image that counts at the working precision."""
    width, spread = b1 + b2, a1 + a2
    gamma = float(width * (spread + (0 if t is None else width / t)) / 4)
    count = int(math.sqrt(ctx.prec * math.log(2) / (8 * gamma))) + 3
    for n in range(-count, count + 1):
        yield -2 * n * width, (-2 * n * (n * spread * width + a1 * b2 - a2 * b1)).exp()
        yield -2 * b1 - 2 * n * width, -(-2 * (a1 + n * spread) * (b1 + n * width)).exp()


def _below_upper(a1, b1, a2, b2, t):
    return [(b2 - s, w) for s, w in _sources(a1, b1, a2, b2, t) if (b2 - s).mid() > 0]


def survival(a1, b1, a2, b2, t):
    sources = _sources(a1, b1, a2, b2, t)
    if t is None:
        return sum(w for _, w in sources)
    return sum(w * _between((-a1 * t - b1 - s) / t.sqrt(), (a2 * t + b2 - s) / t.sqrt()) for s, w in sources)


def exit_upper(a1, b1, a2, b2, t):
    sources = _below_upper(a1, b1, a2, b2, t)
    if t is None:
        return sum(w * ((-2 * a2 * c).exp() if a2.mid() > 0 else 1) for c, w in sources)
    root = t.sqrt()
    return sum(
        w * (_cdf(-(a2 * t + c) / root) + (-2 * a2 * c).exp() * _cdf((a2 * t - c) / root)) for c, w in sources
    )


def exit_either(a1, b1, a2, b2, t):
    return exit_upper(a1, b1, a2, b2, t) + exit_upper(a2, b2, a1, b1, t)


def upper_density(a1, b1, a2, b2, t):
    total = sum(
        w * c * (-(c + a2 * t) * (c + a2 * t) / (2 * t)).exp() for c, w in _below_upper(a1, b1, a2, b2, t)
    )
    return total / (2 * arb.pi() * t**3).sqrt()


def position_density(a1, b1, a2, b2, t, x):
    total = sum(w * (-(x - s) * (x - s) / (2 * t)).exp() for s, w in _sources(a1, b1, a2, b2, t))
    return total / (2 * arb.pi() * t).sqrt()


def mean_exit_time(a1, b1, a2, b2, t):
    """For slopes other than 0, from the partial mean of the inverse Gaussian law."""

    def through_upper(a1, b1, a2, b2):
        root = t.sqrt()
        return sum(
            w * c / a2 * ((-2 * a2 * c).exp() * _cdf((a2 * t - c) / root) - _cdf(-(a2 * t + c) / root))
            for c, w in _below_upper(a1, b1, a2, b2, t)
        )

    return t * survival(a1, b1, a2, b2, t) + through_upper(a1, b1, a2, b2) + through_upper(a2, b2, a1, b1)


def exit_upper_after(a1, b1, a2, b2, t, after):
    return exit_upper(a1, b1, a2, b2, t) - exit_upper(a1, b1, a2, b2, after)


def position_probability(a1, b1, a2, b2, t, low, high):
    """For limits between the lines."""
    root = t.sqrt()
    return sum(w * _between((low - s) / root, (high - s) / root) for s, w in _sources(a1, b1, a2, b2, t))


def discounted_upper_exit(a1, b1, a2, b2, t, rate):
    speed, root = acb(a2 * a2 + 2 * rate).sqrt(), t.sqrt()
    return sum(
        w * (-(a2 + m) * c).exp() * _cdf((m * t - c) / root)
        for c, w in _below_upper(a1, b1, a2, b2, t)
        for m in (speed, -speed)
    ).real


def mean_upper_exit(a1, b1, a2, b2, t):
    step = arb(2) ** -(ctx.prec // 6)
    less, more = (discounted_upper_exit(a1, b1, a2, b2, t, rate) for rate in (step / t, -step / t))
    return (more - less) / (more + less) * t / step


def mean_by_discounting(a1, b1, a2, b2, t):
    """`mean_exit_time`, for level lines too."""
    sides = (a1, b1, a2, b2, t), (a2, b2, a1, b1, t)
    return t * survival(*sides[0]) + sum(mean_upper_exit(*side) * exit_upper(*side) for side in sides)


def bridge_survival(a1, b1, a2, b2, t, x):
    return position_density(a1, b1, a2, b2, t, x) * (2 * arb.pi() * t).sqrt() * (x * x / (2 * t)).exp()


def scaled_exit(a1, b1, a2, b2, t, factor):
    return exit_either(factor * a1, factor * b1, factor * a2, factor * b2, t)


def solve(function, point, gradient=True):
    """(value, log, gradient of the log) as floats."""
    for precision in (400 << k for k in range(8)):
        with ctx.workprec(precision):
            exact = [None if math.isinf(x) else arb(float(x)) for x in point]
            value = function(*exact)
            if not (value > 0 and value.rel_accuracy_bits() > 260):
                continue
            log, step = value.log(), arb(2) ** -150
            slopes = [
                0.0
                if x is None
                else float((function(*exact[:i], x + step, *exact[i + 1 :]).log() - log) / step)
                for i, x in enumerate(exact if gradient else [])
            ]
            return float(value), float(log), slopes
    raise ArithmeticError(f"no precision is enough for {point}")


def kolmogorov_density(points):
    """SciPy's is off by 1e-8 near its crossover."""
    solutions = (solve(survival, (c, c, c, c, math.inf)) for c in points)
    return np.array([value * sum(slopes) for value, _, slopes in solutions])
