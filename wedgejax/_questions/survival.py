"""Is the path still inside?"""

from math import inf

from jax import Array

from wedgejax._arguments import Real
from wedgejax._choice import either_side
from wedgejax._formulas.wedge import standardise
from wedgejax._questions.checked import checked


@checked
def survival(
    a1: Real, b1: Real, a2: Real, b2: Real, t: Real = inf, *, x0: Real = 0, drift: Real = 0, sigma: Real = 1
) -> Array:
    r"""The wedge probability $P(\tau > t)$.

    $\tau$ is the first time at which $X(s) = x_0 + \text{drift}\cdot s + \sigma W(s)$ touches the lower line
    $-a_1 s - b_1$ or the upper line $a_2 s + b_2$. All arguments broadcast.

    Args:
        a1: How fast the lower line falls. Slopes may have any sign.
        b1: How far below 0 the lower line starts; inf for no lower line.
        a2: How fast the upper line rises.
        b2: How far above 0 the upper line starts; inf for no upper line.
        t: The horizon.
        x0: Where the path starts.
        drift: Its drift.
        sigma: Its standard deviation after one unit of time.

    Returns:
        The probability that the path touches neither line up to time `t`.

    Notes:
        These limits hold for all the functions of a wedge. A derivative that overflows is 0 if the
        probability has rounded to 0 or 1, or its log is below -1e6. Close to its total, rounding decides a
        quantile, and its derivatives may overflow.

        In float32, a derivative of a position's law or of one side's mean may be NaN for $t/b^2$ below 1e-18,
        and so may one of `discounted_exit` between lines under 1e-35 apart. A quantile, which would
        underflow, is NaN for a start within 1e-19 of a line. Within 1e-25, the mean time to the other line
        loses digits, or is NaN. Above a finite $t/b^2$ of 1e36, the distances in standard deviations
        overflow.

    Examples:
        >>> print(f"{wedgejax.survival(0.25, 0.75, 0.5, 1.25, 2.0):.6f}")
        0.347332

    References:
        D. Muravey, *Computing wedge probabilities: finite time horizon case*.
    """
    return either_side.survival(standardise(a1, b1, a2, b2, t, x0, drift, sigma))


@checked
def log_survival(
    a1: Real, b1: Real, a2: Real, b2: Real, t: Real = inf, *, x0: Real = 0, drift: Real = 0, sigma: Real = 1
) -> Array:
    """The log of `survival`, accurate where that underflows and where it rounds to 1.

    Examples:
        >>> print(f"{wedgejax.log_survival(0.0, 1.0, 0.0, 1.0, 1000.0):.2f}")
        -1233.46
    """
    return either_side.log_survival(standardise(a1, b1, a2, b2, t, x0, drift, sigma))
