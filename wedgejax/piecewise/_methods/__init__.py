"""The methods that carry paths from knot to knot, from the fastest to the most general.

A method has the interface of `base.Method`. To add one, write its file and list it in `in_turn`.
"""

from collections.abc import Iterator

from wedgejax.piecewise._methods.base import Method
from wedgejax.piecewise._methods.modes import Modes
from wedgejax.piecewise._methods.panels import Panels

LEAST_PANELS = 64
MOST_PANELS = 256  # to which a plain call doubles them


def in_turn(panels: int, can_retry: bool) -> Iterator[Method]:
    """The methods to try. Only a caller that sees whether they failed `can_retry` with more panels."""
    yield Modes()
    panels = max(panels, LEAST_PANELS)
    yield Panels(panels)
    while can_retry and 2 * panels <= MOST_PANELS:
        panels *= 2
        yield Panels(panels)
