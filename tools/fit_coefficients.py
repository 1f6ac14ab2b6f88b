"""Fit the approximations in wedgejax/_numerics/coefficients.py, and print that file.

python tools/fit_coefficients.py > wedgejax/_numerics/coefficients.py
"""

from collections.abc import Callable

import mpmath as mp

mp.mp.dps = 60
POINTS = 240
ROUNDS = 30


def chebyshev_points(high: mp.mpf) -> list[mp.mpf]:
    return [high * (1 - mp.cospi(mp.mpf(2 * i + 1) / (2 * POINTS))) / 2 for i in range(POINTS)]


def fit(
    function: Callable[[mp.mpf], mp.mpf], points: list[mp.mpf], above: int, below: int
) -> tuple[list[mp.mpf], list[mp.mpf], mp.mpf]:
    """Numerator, denominator and largest relative error of a near-minimax rational fit.

    Each round solves the linearised problem, weighted by the last denominator (Sanathanan and
    Koerner) and by the errors so far (Lawson). SciPy's fits stop at double precision.
    """
    values = [function(x) for x in points]
    weights = [mp.mpf(1)] * POINTS
    denominators = [(1 + x) ** below for x in points]
    for count in range(ROUNDS):
        scales = [mp.sqrt(w) / (f * d) for w, f, d in zip(weights, values, denominators, strict=True)]
        rows = mp.matrix(
            [
                [s * x**k for k in range(above + 1)] + [-s * f * x**k for k in range(1, below + 1)]
                for x, f, s in zip(points, values, scales, strict=True)
            ]
        )
        right = mp.matrix([s * f for f, s in zip(values, scales, strict=True)])
        solution = list(mp.lu_solve(rows.T * rows, rows.T * right))
        top = solution[: above + 1]
        bottom = [mp.mpf(1), *solution[above + 1 :]]
        denominators = [mp.polyval(bottom, x, asc=True) for x in points]
        errors = [
            abs(mp.polyval(top, x, asc=True) / (d * f) - 1)
            for x, f, d in zip(points, values, denominators, strict=True)
        ]
        if count > 4:
            weights = [w * e / max(errors) for w, e in zip(weights, errors, strict=True)]
    return top, bottom, max(errors)


def excess_hazard(z: mp.mpf) -> mp.mpf:
    return mp.npdf(z) / mp.ncdf(-z) - z


def sine_over_argument(square: mp.mpf) -> mp.mpf:
    return mp.sinpi(mp.sqrt(square)) / mp.sqrt(square)


def exponential_beyond_its_tangent(r: mp.mpf) -> mp.mpf:
    return (mp.expm1(r) - r) / r**2


def show(name: str, meaning: str, table: dict[str, list[mp.mpf]]) -> None:
    print(f"\n# {meaning}\n{name} = {{")
    for dtype, coefficients in table.items():
        print(f'    "{dtype}": (')
        for coefficient in coefficients:
            print(f"        {float(coefficient)!r},")
        print("    ),")
    print("}")


def errors_of(fits: dict[str, tuple]) -> str:
    return "Relative error of the fit: " + ", ".join(f"{float(f[2]):.0e} ({d})" for d, f in fits.items())


def main() -> None:
    half_line = [4 * s / (1 - s) for s in chebyshev_points(mp.mpf(1))]
    hazard = {d: fit(excess_hazard, half_line, n - 1, n) for d, n in {"float64": 11, "float32": 5}.items()}
    # A fit's slope is far less accurate than its value, most of all at its ends.
    longer = [z - mp.mpf(3) / 4 for z in half_line]
    finer = {d: fit(excess_hazard, longer, n - 1, n) for d, n in {"float64": 13, "float32": 7}.items()}
    quarter = chebyshev_points(mp.mpf(1) / 4)
    sine = {d: fit(sine_over_argument, quarter, n, 0) for d, n in {"float64": 8, "float32": 4}.items()}
    octave = [x - mp.log(2) / 2 for x in chebyshev_points(mp.log(2))]
    exponential = {"float64": fit(exponential_beyond_its_tangent, octave, 9, 0)}
    print('"""Polynomial coefficients, lowest power first. Written by tools/fit_coefficients.py."""')
    show("HAZARD_NUMERATOR", "φ(z)/Φ(-z) - z on z ≥ 0 is a ratio.", {d: f[0] for d, f in hazard.items()})
    show("HAZARD_DENOMINATOR", errors_of(hazard), {d: f[1] for d, f in hazard.items()})
    meaning = "The same on z ≥ -3/4, with digits to spare for its slope."
    show("FINER_NUMERATOR", meaning, {d: f[0] for d, f in finer.items()})
    show("FINER_DENOMINATOR", errors_of(finer), {d: f[1] for d, f in finer.items()})
    show("SINE", f"sin(πx)/x in x², on |x| ≤ 1/2.\n# {errors_of(sine)}", {d: f[0] for d, f in sine.items()})
    meaning = f"(exp(r) - 1 - r)/r², on |r| ≤ log(2)/2.\n# {errors_of(exponential)}"
    show("EXPONENTIAL", meaning, {d: f[0] for d, f in exponential.items()})


if __name__ == "__main__":
    main()
