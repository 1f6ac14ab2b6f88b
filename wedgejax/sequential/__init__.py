"""Group-sequential trials: their design, their monitoring, and inference at a look or after a stop.

Bounds are z values. `drift` is the mean of z at the greatest information, and `look` counts from 0.
"""

from wedgejax import _names
from wedgejax.sequential._analysis import Analysis, analyse
from wedgejax.sequential._design import Design
from wedgejax.sequential._interim import conditional_power, predictive_power
from wedgejax.sequential._monitoring import monitor
from wedgejax.sequential._optimal import optimal
from wedgejax.sequential._planning import design
from wedgejax.sequential._repeated import Interval, repeated_interval, repeated_p_value
from wedgejax.sequential._spending import hwang_shih_decani, kim_demets, lan_demets, wang_tsiatis, z_bounds
from wedgejax.sequential._stopping import Stopping, expected_fraction, stopping

__all__ = [
    "design",
    "optimal",
    "monitor",
    "Design",
    "stopping",
    "Stopping",
    "expected_fraction",
    "conditional_power",
    "predictive_power",
    "repeated_interval",
    "Interval",
    "repeated_p_value",
    "analyse",
    "Analysis",
    "lan_demets",
    "kim_demets",
    "hwang_shih_decani",
    "wang_tsiatis",
    "z_bounds",
]
_names.publish(__name__)
