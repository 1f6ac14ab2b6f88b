"""Ratcliff's diffusion model of decisions, with variability between trials and bounds that may collapse."""

from wedgejax import _names
from wedgejax.decision._functions import (
    exit_density,
    exit_probability,
    exit_quantile,
    log_exit_density,
    log_exit_probability,
    log_survival,
    mean_exit_time,
    sample_exit,
    survival,
)

__all__ = [
    "survival",
    "log_survival",
    "exit_probability",
    "log_exit_probability",
    "exit_density",
    "log_exit_density",
    "exit_quantile",
    "mean_exit_time",
    "sample_exit",
]
_names.publish(__name__)
