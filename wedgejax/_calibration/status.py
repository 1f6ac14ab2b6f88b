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
        "No step lowers the sum of squares, but this point is not an optimum. It may lie on a plateau, where"
        " some parameters have lost the effect that they have elsewhere: start nearer to the optimum. The"
        " model may have a kink or turn NaN nearby. Or rounding error may hide the effect of its parameters:"
        " centre the variables, or use float64."
    ),
    Status.FLAT: (
        "The model ignores all its parameters here: changing them does not change its values. Choose an init"
        " at which it does."
    ),
    Status.VALUE_NOT_FINITE: (
        "The model's value is NaN or infinite at init, and at every other start that was tried. Choose an"
        " init at which it is finite."
    ),
    Status.DERIVATIVE_NOT_FINITE: (
        "The model's derivative is NaN or infinite, though its value is finite. A common cause is a root or"
        " a power whose argument is 0 at some observation. Give that observation a noise of inf, or move the"
        " parameter outside the root."
    ),
    Status.BAD_INPUT: (
        "A traced argument was wrong. Check that init is not NaN and lies within bounds, that observed is"
        " finite, and that noise is positive."
    ),
    Status.UNKNOWN: "The search did not converge, and the result does not record why.",
}
