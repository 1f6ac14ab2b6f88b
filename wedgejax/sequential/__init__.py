"""Group-sequential trials: bounds from spending functions, the best bounds, and inference after a stop.

Bounds are z values. `drift` is the mean of z at the greatest information, and `look` counts from 0.
"""

from wedgejax import _names
from wedgejax.sequential._analysis import Analysis, analyse, conditional_power, expected_fraction, stopping
from wedgejax.sequential._design import Design, Stopping
from wedgejax.sequential._optimal import optimal
from wedgejax.sequential._planning import design
from wedgejax.sequential._spending import hwang_shih_decani, kim_demets, lan_demets, wang_tsiatis

__all__ = [
    "design",
    "optimal",
    "Design",
    "stopping",
    "Stopping",
    "expected_fraction",
    "conditional_power",
    "analyse",
    "Analysis",
    "lan_demets",
    "kim_demets",
    "hwang_shih_decani",
    "wang_tsiatis",
]
_names.publish(__name__)
