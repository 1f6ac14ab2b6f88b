"""Survival between curves without chords: the forward equation in Legendre polynomials."""

import numpy as np
from numpy.polynomial import legendre
from scipy.integrate import solve_ivp
from scipy.stats import norm

SIZE = 110


def survival(lower, upper, start, t):
    """Between two analytic curves that act from the time `start`, until which the paths are free."""
    y, weights = legendre.leggauss(2 * SIZE)
    series = np.eye(SIZE + 2, SIZE) - np.eye(SIZE + 2, SIZE, -2)  # P_n - P_(n+2) vanishes at both ends
    values, slopes = (legendre.legval(y, c) for c in (series, legendre.legder(series)))
    inverse = np.linalg.inv(values * weights @ values.T)
    stiffness, shift, stretch = (inverse @ (slopes * weights @ x.T) for x in (slopes, values, values * y))

    def middle_and_half(time):
        return np.array([upper(time) + lower(time), upper(time) - lower(time)]) / 2

    def matrix(log_time, _=None):
        time = np.exp(log_time)
        shape = middle_and_half(time * (1 + 1e-30j))  # a complex step gives the derivative
        half, speeds = shape[1].real, shape.imag / 1e-30
        return -(time * stiffness / (2 * half**2) + (speeds[0] * shift + speeds[1] * stretch) / half)

    middle, half = middle_and_half(start)
    first = inverse @ (values * weights @ (half * norm.pdf(middle + half * y, 0, np.sqrt(start))))
    path = solve_ivp(
        lambda s, x: matrix(s) @ x, np.log([start, t]), first, "Radau", jac=matrix, rtol=1e-9, atol=1e-11
    )
    return values @ weights @ path.y[:, -1]


def random_curves(random):
    """(lower, upper, start, t, is_late). The curves span up to seven decades, and take a time and NumPy."""
    t = 10 ** random.uniform(-1, 5)
    scale, kind = t * 10 ** random.uniform(-7, 0), random.integers(5)
    size, ratio = random.uniform(2, 3.5), random.uniform(0.8, 1.3)
    power, wave = random.uniform(0.45, 0.56), random.uniform(0.05, 0.2)
    shapes = (
        lambda s, xp: size * xp.sqrt(s + scale),
        lambda s, xp: xp.sqrt((s + scale) * (xp.log(1 + s / scale) + size**2 / 2)),
        lambda s, xp: size * scale**0.5 * (1 + s / scale) ** power,
        lambda s, xp: size * xp.sqrt(s + scale) * (1 + wave * xp.sin(xp.log(1 + s / scale) / 2)),
        lambda s, xp: size * xp.sqrt(s + scale) * (0.4 + 0.6 * xp.exp(-3 * s / t)),
    )
    upper, is_late = shapes[kind], random.random() < 0.5
    start = min(scale * 10 ** random.uniform(-1, 2), t / 3) if is_late else scale / 60
    return (lambda s, xp: -ratio * upper(s, xp)), upper, start, t, is_late
