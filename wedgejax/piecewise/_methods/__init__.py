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
    known: Mapping[str, np.ndarray | None], knots: int, is_continuous: bool, panels: int
) -> tuple[Iterator[Method], Iterator[Method]]:
    """Two stages of methods: the fast ones that may serve, and the general one with ever more panels.

    `known` has the values of the arguments that are not traced, and None for the others.
    """
    is_one_sided = any(x is not None and np.isinf(x).all() for x in (known["lower"], known["upper"]))
    methods: list[Modes | Grid]
    if not is_continuous:
        methods = [Grid(lines=0)]
    elif is_one_sided:
        methods = [Grid(lines=1)]
    else:
        methods = [Modes(), Grid(lines=2)]
    fast = (method for method in methods if method.may_serve(known, knots))
    return fast, _with_ever_more(max(panels, LEAST_PANELS))


def _with_ever_more(panels: int) -> Iterator[Method]:
    yield Panels(panels)
    while 2 * panels <= MOST_PANELS:
        panels *= 2
        yield Panels(panels)
