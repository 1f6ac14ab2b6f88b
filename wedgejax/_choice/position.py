"""The mass of the surviving paths that end between two limits."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from wedgejax._choice import edges
from wedgejax._choice.plan import ROUNDS, plan_for
from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.regimes import Regime, Review, by_regime
from wedgejax._engine.task import Program
from wedgejax._formulas import differences, quadrature
from wedgejax._formulas.wedge import Lines, Wedge, in_units_of, root_of_time, scale_by
from wedgejax._numerics.floats import capped


def log_probability(lines: Lines, low: Array, high: Array) -> Array:
    """The log mass of the paths that survive and end in (low, high]. For t = inf those must be infinite."""
    return elementwise(_kernel, edges.log_position_probability, *lines, low, high)


class _Slice(NamedTuple):
    """A `Wedge`, and the limits at its end."""

    lower_slope: Array
    lower_gap: Array
    upper_slope: Array
    upper_gap: Array
    end_width: Array
    lower_lack: Array
    upper_lack: Array
    low: Array
    high: Array

    @property
    def wedge(self) -> Wedge:
        return Wedge(*self[:-2])

    @property
    def ends(self) -> quadrature.Ends:
        return quadrature.ends_between(self.wedge, self.low, self.high)


def _kernel(program: Program, *arguments: Array) -> Array:
    lines = Lines(*arguments[:5])
    root, plan = root_of_time(lines), plan_for(lines.t)
    point = _Slice._make([*scale_by(root, lines), *(in_units_of(root, x) for x in arguments[5:])])

    def conditions(value: Array, x: _Slice) -> list[Array]:
        has_mass = x.wedge.is_open & (x.ends.length > 0)
        return [has_mass & (x.wedge.gamma < plan.two_rounds_from), has_mass & jnp.isnan(value)]

    closed_form = Regime(lambda x: differences.log_mass_between(x.ends, ROUNDS), has_axis=True)
    by_sines = Regime(
        lambda x: quadrature.mass_by_sines(program.add, x.ends, plan.sine_terms).log, has_axis=True
    )
    by_images = Regime(lambda x: quadrature.mass_by_images(program.add, x.ends, ROUNDS).log, has_axis=True)
    value = by_regime(program, point, closed_form, Review(conditions, [by_sines, by_images]))
    return jnp.where(point.ends.length > 0, capped(value, 0), -jnp.inf)
