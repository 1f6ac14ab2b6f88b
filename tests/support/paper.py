"""The paper's formulas, written out in mpmath with its misprints corrected."""

import mpmath as mp


def psi(low, high):
    return (mp.erf(high / mp.sqrt(2)) - mp.erf(low / mp.sqrt(2))) / 2


def means(a1, b1, a2, b2):
    """The paper's a₊, b₊ and d."""
    return (a1 + a2) / 2, (b1 + b2) / 2, (a1 * b2 - a2 * b1) / 2


def exponents(a1, b1, a2, b2, n):
    """A_n, B_n, C_n and D_n."""
    return (
        n**2 * a2 * b2 + (n - 1) ** 2 * a1 * b1 + n * (n - 1) * (a2 * b1 + a1 * b2),
        (n - 1) ** 2 * a2 * b2 + n**2 * a1 * b1 + n * (n - 1) * (a2 * b1 + a1 * b2),
        n**2 * (a1 * b1 + a2 * b2) + n * (n - 1) * a2 * b1 + n * (n + 1) * a1 * b2,
        n**2 * (a1 * b1 + a2 * b2) + n * (n + 1) * a2 * b1 + n * (n - 1) * a1 * b2,
    )


def anderson(a1, b1, a2, b2, t, terms):
    def between(shift):
        return psi((-a1 * t - b1 + shift) / mp.sqrt(t), (a2 * t + b2 + shift) / mp.sqrt(t))

    total, b = between(0), (b1 + b2) / 2
    for n in range(1, terms + 1):
        shifts = 2 * b1 - 4 * n * b, 2 * b1 + 4 * (n - 1) * b, 4 * n * b, -4 * n * b
        for sign, exponent, shift in zip((-1, -1, 1, 1), exponents(a1, b1, a2, b2, n), shifts, strict=True):
            total += sign * mp.exp(-2 * exponent) * between(shift)
    return total


def doob(a1, b1, a2, b2, terms):
    rounds = ([mp.exp(-2 * x) for x in exponents(a1, b1, a2, b2, n)] for n in range(1, terms + 1))
    return 1 - sum(a + b - c - d for a, b, c, d in rounds)


def alternative(a1, b1, a2, b2, t, terms):
    a, b, d = means(a1, b1, a2, b2)
    late = t + b / a
    weights = {
        n: mp.exp(-((mp.pi * n / a) ** 2) / 8 * (a / b - 1 / late)) * mp.sinpi(n * b1 / (2 * b))
        for n in range(1, terms + 1)
    }

    def integrand(x):
        sines = sum(weight * mp.sinpi(n * x / (2 * a)) for n, weight in weights.items())
        return sines * mp.exp(-((x - a1) ** 2) * late / 2)

    with mp.workdps(25):
        integral = mp.quad(integrand, mp.linspace(0, 2 * a, 9), method="gauss-legendre")
    return mp.exp(d**2 / (2 * a * b)) * mp.sqrt(late / (a * b)) * integral


def alternative_erf(a1, b1, a2, b2, t, terms):
    a, b, d = means(a1, b1, a2, b2)
    unit = 2 * a * mp.sqrt(t + b / a)
    total = sum(
        mp.exp(-((mp.pi * n) ** 2) / (8 * a * b) - 1j * n * mp.pi * a1 / (2 * a))
        * mp.sinpi(n * b1 / (2 * b))
        * psi(*((1j * mp.pi * n + 2 * slope * (a * t + b)) / unit for slope in (-a1, a2)))
        for n in range(-terms, terms + 1)
    )
    return (1j * mp.sqrt(mp.pi / (2 * a * b)) * mp.exp(d**2 / (2 * a * b)) * total).real


def ycart_drouilhet(a1, b1, a2, b2, terms):
    (a, b, d), c = means(a1, b1, a2, b2), (a1 * b1 - a2 * b2) / 2
    total = sum(
        (mp.cospi(n * d / (2 * a * b)) + (-1) ** (n + 1) * mp.cospi(n * c / (2 * a * b)))
        * mp.exp(-((mp.pi * n) ** 2) / (8 * a * b))
        for n in range(1, terms + 1)
    )
    return mp.sqrt(mp.pi / (2 * a * b)) * mp.exp(d**2 / (2 * a * b)) * total


def strip_density_sines(a1, a2, t, x, x0, terms):
    width = a1 + a2
    return (2 / width) * sum(
        mp.sinpi(n * (x + a1) / width)
        * mp.sinpi(n * (x0 + a1) / width)
        * mp.exp(-((n * mp.pi / width) ** 2) * t / 2)
        for n in range(1, terms + 1)
    )


def strip_density_images(a1, a2, t, x, x0, terms):
    """The paper's sum has no last term. Ours is cut as `series.wedge_density_images` says."""
    if x0 + a1 >= a2 - x0:
        a1, a2, x, x0 = a2, a1, -x, -x0
    width, last = a1 + a2, terms if x + a1 < a2 - x else terms - 1
    return sum(
        mp.npdf(x - x0 + 2 * n * width, 0, mp.sqrt(t))
        - mp.npdf(x + x0 + 2 * a1 + 2 * n * width, 0, mp.sqrt(t))
        for n in range(-terms, last + 1)
    )


def wedge_density(strip, a1, b1, a2, b2, t, x, x0, terms):
    a, b, d = means(a1, b1, a2, b2)
    exponent = (a * x0 - d) ** 2 / (2 * a * b) - (a * x - d) ** 2 / (2 * a * (a * t + b))
    density = strip(a1, a2, a / b - 1 / (t + b / a), (a * x - d) / (a * t + b), (a * x0 - d) / b, terms)
    return a * mp.exp(exponent) / mp.sqrt(b * (a * t + b)) * density
