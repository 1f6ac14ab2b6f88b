"""Brownian motion between piecewise-linear or smooth boundaries, as a chain of exact wedges."""

from wedgejax import _names
from wedgejax.piecewise._functions import (
    exit_density,
    exit_probability,
    log_exit_density,
    log_exit_probability,
    log_position_density,
    log_position_probability,
    log_survival,
    position_density,
    position_probability,
    survival,
)
from wedgejax.piecewise._sampling import sample_exit
from wedgejax.piecewise._smooth import Estimate, smooth
from wedgejax.piecewise._summaries import exit_quantile, mean_exit_time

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
    "exit_quantile",
    "mean_exit_time",
    "sample_exit",
    "smooth",
    "Estimate",
]
_names.publish(__name__)
