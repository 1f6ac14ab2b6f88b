"""Why the search of `fit` ended."""


class Status:
    """The values of `Fit.status`. Users may store them, so none may change."""

    CONVERGED = 0
    OUT_OF_STEPS = 1
    STALLED = 2
    FLAT = 3
    VALUE_NOT_FINITE = 4
    DERIVATIVE_NOT_FINITE = 5
    BAD_INPUT = 6
    UNKNOWN = 7


MESSAGES = {
    Status.CONVERGED: "The search converged to a local optimum.",
    Status.OUT_OF_STEPS: "The search ran out of steps. Raise max_steps, or start nearer to the optimum.",
    Status.STALLED: (
        "No step lowers the sum of squares, though this is no optimum. The model may have a kink or turn NaN"
        " nearby, or rounding may hide its parameters: centre the variables, or use float64."
    ),
    Status.FLAT: "The model ignores all its parameters here. Start where it responds to them at the data.",
    Status.VALUE_NOT_FINITE: "The model's value is NaN or infinite at init, and at every other start.",
    Status.DERIVATIVE_NOT_FINITE: (
        "The model's derivative is NaN or infinite, though its value is finite. A root or a power of 0 does"
        " that: give that observation a noise of inf, or keep the parameter outside the root."
    ),
    Status.BAD_INPUT: "A traced argument was wrong: check init, observed, noise and bounds.",
    Status.UNKNOWN: "The search did not converge, and the result does not record why.",
}
