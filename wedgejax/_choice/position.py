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
    """The log probability of surviving and ending in (low, high]. If t = inf, the limits must be infinite."""
    return elementwise(_kernel, edges.log_position_probability, *lines, low, high)


class _Slice(NamedTuple):
    """A `Wedge`, and the limits on the end point in its units. All the arrays have one shape."""

    wedge: Wedge
    low: Array
    high: Array

    @property
    def ends(self) -> quadrature.Ends:
        return quadrature.ends_between(self.wedge, self.low, self.high)


def _kernel(program: Program, *arguments: Array) -> Array:
    """The log mass from the images' closed form, or by quadrature where that cancels or converges slowly."""
    lines = Lines(*arguments[:5])
    root = root_of_time(lines)
    plan = plan_for(lines.t)
    wedge = scale_by(root, lines)
    low, high = (in_units_of(root, x) for x in arguments[5:])
    point = _Slice(wedge, low, high)

    def conditions(value: Array, x: _Slice) -> list[Array]:
        has_mass = x.wedge.is_open & (x.ends.length > 0)
        return [has_mass & (x.wedge.gamma < plan.two_rounds_from), has_mass & jnp.isnan(value)]

    def by_sines(x: _Slice) -> Array:
        return quadrature.mass_by_sines(program.add, x.ends, plan.sine_terms).log

    def by_images(x: _Slice) -> Array:
        return quadrature.mass_by_images(program.add, x.ends, ROUNDS).log

    closed_form = Regime(lambda x: differences.log_mass_between(x.ends, ROUNDS), has_axis=True)
    review = Review(conditions, [Regime(by_sines, has_axis=True), Regime(by_images, has_axis=True)])
    value = by_regime(program, point, closed_form, review)
    return jnp.where(point.ends.length > 0, capped(value, 0), -jnp.inf)
