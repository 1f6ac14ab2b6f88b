"""Brownian motion between two sloping lines, in JAX: exact to rounding and differentiable."""

import importlib
from types import ModuleType

from wedgejax import _names, bounds, curved, decision, piecewise, sequential, series
from wedgejax._calibration.calibrate import Calibration, calibrate
from wedgejax._calibration.fit import Fit, fit
from wedgejax._questions.critical import critical_scale
from wedgejax._questions.discount import discounted_exit
from wedgejax._questions.exit import (
    exit_density,
    exit_probability,
    log_exit_density,
    log_exit_probability,
)
from wedgejax._questions.mean import mean_exit_time
from wedgejax._questions.position import (
    bridge_survival,
    log_position_density,
    log_position_probability,
    position_density,
    position_probability,
)
from wedgejax._questions.quantile import exit_quantile
from wedgejax._questions.sampling import Exit, sample_exit
from wedgejax._questions.survival import log_survival, survival

__version__ = "0.5.0"
__all__ = [
    "survival",
    "log_survival",
    "exit_probability",
    "log_exit_probability",
    "exit_density",
    "log_exit_density",
    "position_density",
    "log_position_density",
    "position_probability",
    "log_position_probability",
    "bridge_survival",
    "exit_quantile",
    "mean_exit_time",
    "discounted_exit",
    "sample_exit",
    "Exit",
    "critical_scale",
    "calibrate",
    "Calibration",
    "fit",
    "Fit",
    "curved",
    "piecewise",
    "decision",
    "sequential",
    "series",
    "bounds",
]
_names.publish(__name__)


def __getattr__(name: str) -> ModuleType:
    """`wedgejax.numpyro` needs an optional extra, so it is imported on first use."""
    if name == "numpyro":
        return importlib.import_module("wedgejax.numpyro")
    raise AttributeError(f"module 'wedgejax' has no attribute {name!r}")
