"""The errors that docs/performance.md states for each function, and the limits that follow from them."""

MARGIN = 2

# The error of the value in units and that of the gradient, in float64 and then in float32.
STATED = {
    "survival": (0.8, 2e-15, 1.5, 2e-06),
    "log_survival": (2.1, 8e-15, 6.9, 4e-06),
    "log_exit_probability": (0.9, 3e-15, 1.6, 2e-06),
    "log_exit_probability, one side": (1.5, 1e-13, 1.4, 3e-05),
    "log_exit_density, one side": (0.8, 3e-15, 0.9, 5e-06),
    "log_position_density": (0.7, 3e-15, 0.7, 2e-06),
    "exit_probability": (1.0, 6e-12, 1.9, 3e-03),
    "exit_probability, one side": (1.5, 1e-13, 1.4, 2e-05),
    "exit_density, one side": (0.8, 3e-15, 0.7, 5e-06),
    "position_density": (0.7, 4e-15, 0.7, 2e-06),
    "bridge_survival": (0.8, 4e-15, 0.5, 2e-06),
    "exit_probability, after": (9.3, 2e-12, 1.3, 8e-04),
    "log_exit_probability, after": (9.3, 2e-12, 1.3, 8e-04),
    "position_probability": (186.6, 1e-12, 5.5, 4e-04),
    "log_position_probability": (186.6, 3e-11, 5.5, 3e-02),
    "discounted_exit, one side": (21.0, 5e-12, 32.2, 2e-03),
    "mean_exit_time": (56.0, 2e-11, 23.9, 3e-03),
    "mean_exit_time, one side": (142.4, 4e-11, 28.8, 5e-02),
    "exit_quantile": (0.8, 3e-15, 1.5, 2e-06),
    "exit_quantile, one side": (1.7, 6e-14, 1.2, 9e-06),
    "critical_scale": (1.0, 7e-11, 0.9, 2e-02),
}


def of(row, dtype):
    """The most that the value may be off, in units, and the most that the gradient may be."""
    errors = {"float64": STATED[row][:2], "float32": STATED[row][2:]}[dtype]
    return tuple(MARGIN * x for x in errors)


def assert_within(row, dtype, units, gradient):
    """The messages give the index of the worst wedge."""
    most_units, most_gradient = of(row, dtype)
    assert units.max() <= most_units, f"{units.max():.2f} units > {most_units} at {units.argmax()}"
    assert gradient.max() <= most_gradient, f"{gradient.max():.1e} > {most_gradient} at {gradient.argmax()}"
