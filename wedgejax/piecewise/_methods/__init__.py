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
MOST_PANELS = 256  # to which a plain call doubles them


def in_turn(
    in_sight: Mapping[str, np.ndarray | None], knots: int, is_continuous: bool, panels: int
) -> tuple[Iterator[Method], Iterator[Method]]:
    """The fast methods that may serve, and then the general one with ever more panels.

    `in_sight` has the values of the arguments that are not traced, and None for the others.
    """
    is_one_sided = any(x is not None and np.isinf(x).all() for x in (in_sight["lower"], in_sight["upper"]))
    lines = 0 if not is_continuous else 1 if is_one_sided else 2
    methods: list[Modes | Grid] = [Modes(), Grid(lines)] if lines == 2 else [Grid(lines)]
    fast = (method for method in methods if method.may_serve(in_sight, knots))
    return fast, _with_ever_more(max(panels, LEAST_PANELS))


def _with_ever_more(panels: int) -> Iterator[Method]:
    yield Panels(panels)
    while 2 * panels <= MOST_PANELS:
        panels *= 2
        yield Panels(panels)
