"""The methods that carry paths from knot to knot, from the fastest to the most general.

A method has the interface of `base.Method`. To add one, write its file and list it in `in_turn`.
"""

from collections.abc import Iterator, Mapping

import numpy as np

from wedgejax.piecewise._methods.base import Method
from wedgejax.piecewise._methods.grid import Grid
from wedgejax.piecewise._methods.modes import Modes
from wedgejax.piecewise._methods.panels import Panels

LEAST_PANELS = 64
MOST_PANELS = 256  # a plain call doubles the number of panels up to this limit


def in_turn(
    known: Mapping[str, np.ndarray | None], knots: int, is_continuous: bool, panels: int, is_book: bool
) -> list[Iterator[Method]]:
    """The stages of methods: fast ones that may serve, and then the general one with ever more panels.

    A traced call compiles one method from each stage. `known` has the values of the arguments that are not
    traced, and None for the others. A call that `is_book` may have traced barriers of which some are absent.
    """
    absences = [np.isinf(x) for x in (known["lower"], known["upper"]) if x is not None]
    stages: list[list[Modes | Grid]]
    if not is_continuous:
        stages = [[Grid(lines=0)]]
    elif any(x.all() for x in absences):
        stages = [[Grid(lines=1)]]
    elif is_book or any(x.any() for x in absences):  # the modes need both boundaries
        stages = [[Modes()], [Grid(lines=2)]]
    else:
        stages = [[Modes(), Grid(lines=2)]]
    fast = [(method for method in stage if method.may_serve(known, knots)) for stage in stages]
    return [*fast, _with_ever_more(max(panels, LEAST_PANELS))]


def _with_ever_more(panels: int) -> Iterator[Method]:
    yield Panels(panels)
    while 2 * panels <= MOST_PANELS:
        panels *= 2
        yield Panels(panels)
