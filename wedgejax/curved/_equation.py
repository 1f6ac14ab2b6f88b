"""The integral equation of Buonocore, Nobile and Ricciardi for the exit densities, as a linear system.

Let a packet have the density f at boundary i, whose position cᵢ is `gap` above the packet's mean. Its flux
through that boundary is

    ψᵢ = ±f·(noise·gap/variance - speedᵢ),    speedᵢ = cᵢ′ - drift + leak·cᵢ,

and the exit density gᵢ is the sum of ψᵢ over all packets. The masses of those that start from a boundary
depend on g, so g at the nodes solves a linear system. It is block triangular, with a block for each panel.
The arrays have room for more panels than are in use, and the others cost next to nothing.

With weights (see `_weights`) the unknown is g divided by its weight, which keeps the digits of a rare exit.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.summation import sum_over
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import at_least, at_most, row_of, times_table
from wedgejax._numerics.special import ROOT_TWO_PI
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._loops import for_first
from wedgejax.curved._packets import (
    BLOCK,
    carried,
    free_moments,
    gathered,
    graded_rule,
    in_block,
    normal_tail,
    over_panels,
    positive,
)
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import NODES, TERMS
from wedgejax.curved._process import Curves, Setting
from wedgejax.curved._weights import Weight

_RULE = graded_rule(20, 2)
_GROUP = 128  # the panels that a GPU prepares at once. A CPU takes four
_FARTHEST = (
    1e9  # in the deviations that a panel adds. A wider gap is cut to this, or its square would overflow
)

_STOPS = np.append(NODES, 1)[:, None]  # (stop, 1): packets are evaluated at the nodes and the panel's end
_SOURCES = _STOPS * (1 - _RULE.back)  # (stop, packet): where those from the same panel set out
_FINE = _STOPS * (1 - _RULE.fine)
# `_SHARES` has the shape (node, stop, packet): the weights that interpolate from the nodes to `_SOURCES`.
_SHARES = np.tensordot(polynomials.FROM_NODES, polynomials.basis(_SOURCES), 1)
product = functools.partial(jnp.matmul, precision="highest")


class Form(NamedTuple):
    """What is known of an equation when it is compiled."""

    sides: tuple[int, ...]  # those that may have a boundary. The axis called `side` here holds only these
    is_weighted: bool = False
    is_shared: bool = False  # whether the weight is the one that all drifts can share

    def signs(self, like: Array) -> np.ndarray:
        return 2 * np.array(self.sides, like.dtype) - 1


class Equation(NamedTuple):
    """All that the exit densities depend on."""

    setting: Setting
    panels: Panel
    used: Array  # (): the panels in use
    curves: Curves  # their series


class Stops(NamedTuple):
    """What one panel does to the packets that enter it, and what ψ needs, at each of its stops."""

    kept: Array  # (stop, 1): the factor by which the leak has scaled a gap
    spread: Array  # (stop, 1): what has been added to a variance
    noise: Array  # (stop, 1)
    gains: Array  # (side, stop, 1): what has been added to a gap
    speeds: Array  # (side, stop, 1)
    bounds: Array  # (side, stop, 1)
    depths: Array  # (side, stop, 1): minus the log of the weight

    def packed(self) -> Array:
        """One array, which takes fewer kernels to store, to index and to differentiate."""
        return jnp.concatenate([jnp.stack(self[:3]), *self[3:]])[..., 0]

    @classmethod
    def unpacked(cls, x: Array) -> "Stops":
        return cls(*x[:3, :, None], *x[3:].reshape(4, -1, len(_STOPS), 1))

    @property
    def per_unit(self) -> Array:
        """The factor that converts a length to a unit in which the panel adds a variance of 1.

        In that unit, the powers that a derivative takes of a variance stay within the range of float32.
        """
        return lax.stop_gradient(lax.rsqrt(self.spread[-1, 0]))

    def cut(self, gaps: Array) -> Array:
        return at_least(at_most(gaps, _FARTHEST / self.per_unit), -_FARTHEST / self.per_unit)

    @property
    def across(self) -> Array:
        """Each boundary's position less that of each other, as (other side, side, stop, 1)."""
        return self.cut(self.bounds - self.bounds[:, None])

    def flux(self, form: Form, gaps: Array, variance: Array, depths: Array | float) -> Array:
        """ψ at the nodes without its sign, for packets along the last axis whose masses have these depths."""
        unit = self.per_unit
        sharpness = lax.rsqrt(variance[:TERMS] * unit**2)
        z = gaps[..., :TERMS, :] * (unit * sharpness)
        exponent = -(z**2) / 2
        if form.is_weighted:
            exponent = at_most(exponent + (self.depths[:, :TERMS] - depths), 60)
        slope = z * (sharpness * (self.noise[:TERMS] * unit**2)) - self.speeds[:, :TERMS] * unit
        return jnp.exp(exponent) * (sharpness / ROOT_TWO_PI) * slope


class Stage(NamedTuple):
    """The part of the system that depends on one panel alone."""

    stops: Array  # packed `Stops`
    packets: Array  # (2 + 2·side, packet): at its end, their variances, durations, own gaps and depths
    known: Array  # (side·node,): the flux of the packets from the starts
    kernel: Array  # (side·node, side·node): from the unknowns to minus the flux of the panel's own packets
    beyond: Array  # (side,): the share of the free paths that lies beyond each boundary at its end
    weight: Weight | None


def _from_level(series: Array, s: np.ndarray) -> Array:
    """The series at s, less its first term."""
    return polynomials.at_constants(jnp.where(np.arange(TERMS) > 0, series, 0), s)


@functools.partial(jax.jit, static_argnums=0)
def _stage(form: Form, setting: Setting, own: tuple[Panel, Curves, Array, Array]) -> Stage:
    """A panel's stage. `free` is the mean and the variance at its start of a free path from 0."""
    panel, curves, free, seams = own
    leak, dtype = setting.leak, setting.leak.dtype
    stops, sources = _STOPS.astype(dtype), _SOURCES.astype(dtype)
    speeds, noise = _speeds(leak, panel, curves), panel.paced(curves.noise)
    gains = gathered(_RULE, panel, stops, polynomials.at_constants(speeds, _FINE), leak)
    spreads = gathered(_RULE, panel, stops, positive(polynomials.at_constants(noise, _FINE)), 2 * leak)
    bounds = polynomials.at_constants(curves.bounds, _STOPS)
    here = Stops(
        kept=jnp.exp(-leak * panel.elapsed(stops, stops)),
        spread=spreads[:, -1:],
        noise=polynomials.at_constants(noise, _STOPS) / panel.pace(stops),
        gains=gains[..., -1:],
        speeds=polynomials.at_constants(speeds, _STOPS) / panel.pace(stops),
        bounds=bounds,
        depths=jnp.zeros_like(bounds),
    )

    # Large terms cancel first, or a start very near a boundary would get a gap that its packets do not share.
    levels, offsets = curves.bounds[:, :1, None], _from_level(curves.bounds, np.zeros((1, 1)))
    decay = -leak * panel.start
    is_recent = decay > -0.5
    moved = setting.starts * jnp.where(is_recent, jnp.expm1(decay), jnp.exp(decay))
    first_gaps = (levels - jnp.where(is_recent, setting.starts, 0)) + (offsets - moved - free[0])
    gaps, variance = here.cut(first_gaps * here.kept + here.gains), free[1] * here.kept**2 + here.spread
    signs = form.signs(leak)[:, None, None]
    weight, depths = None, jnp.zeros((len(form.sides), *_SOURCES.shape), dtype)
    if form.is_weighted:
        weight = Weight.of(
            setting, signs[:, 0, 0], panel, gaps[:, :TERMS], variance[:TERMS, 0], form.is_shared
        )
        depths = weight.depths(setting, signs[:, 0, 0], panel, _SOURCES, form.is_shared)
        here = here._replace(depths=weight.depths(setting, signs[:, 0, 0], panel, _STOPS, form.is_shared))

    factors = jnp.where(setting.is_present[np.array(form.sides), None, None], signs, 0)
    durations = panel.pace(sources) * (_STOPS * _RULE.weights).astype(dtype)
    # These have the shape (side of the source, side, stop, packet).
    own_gaps = here.across + gains[:, None, :, :-1]
    fluxes = here.flux(form, own_gaps, spreads[:, :-1], depths[:, None, :TERMS]) * (
        durations[:TERMS] * factors
    )
    kernel = jnp.einsum("jinp,knp->injk", fluxes, _SHARES[:, :TERMS].astype(dtype), precision="highest")
    return Stage(
        stops=here.packed(),
        packets=jnp.vstack(
            [spreads[-1, :-1], durations[-1], gains[:, -1, :-1] + seams[:, None], depths[:, -1]]
        ),
        known=product(here.flux(form, gaps, variance, 0) * factors, setting.weights).ravel(),
        kernel=kernel.reshape(len(form.sides) * TERMS, -1),
        beyond=product(
            normal_tail(*lax.stop_gradient((signs[:, 0] * gaps[:, -1], variance[-1]))), setting.weights
        ),
        weight=weight,
    )


def _speeds(leak: Array, panels: Panel, curves: Curves) -> Array:
    """The series of each boundary's speed, per unit of the panel's coordinate."""
    return times_table(curves.bounds, polynomials.DERIVATIVE) + panels.paced(
        leak * curves.bounds - curves.drift
    )


class System(NamedTuple):
    """The linear system. Its unknowns have the shape (panel, side·node)."""

    stages: Stage  # along a first axis
    totals: Array  # (side + 1, panel): what each panel adds to each gap, and then to a variance
    seams: Array  # (side, panel): the part of that which is the step to the next panel's series
    ends: Array  # (panel,): their times
    leak: Array
    factors: Array  # (side,): the sign of each side, or 0 if it is absent
    used: Array

    @classmethod
    def of(cls, form: Form, equation: Equation) -> "System":
        setting, panels, count, curves = equation
        leak, sides = setting.leak, np.array(form.sides)
        curves = curves._replace(bounds=curves.bounds[sides[0] : sides[-1] + 1])
        rates = jnp.concatenate([_speeds(leak, panels, curves), panels.paced(jnp.stack(curves[1:]))])
        totals = over_panels(leak, panels, rates)
        # A boundary's series takes a small step from each panel to the next.
        levels, edges = curves.bounds[..., 0], _from_level(curves.bounds, np.array([0, 1]))
        steps = (jnp.roll(levels, -1, 1) - levels) + (jnp.roll(edges[..., 0], -1, 1) - edges[..., 1])
        has_next = np.arange(1, 1 + len(panels.end), dtype=np.int32) < count
        seams = jnp.where(has_next, steps, 0)
        by_panel = curves._replace(bounds=curves.bounds.swapaxes(0, 1))
        free = free_moments(
            jnp.exp(-leak * jnp.where(has_next, panels.length, 0)), totals[-2:], is_after=False
        ).T
        stages = for_first(count, Partial(_stage, form), setting, (panels, by_panel, free, seams.T), _GROUP)
        factors = jnp.where(setting.is_present[sides], form.signs(leak), 0)
        totals = jnp.concatenate([totals[:-2] + seams, totals[-1:]])
        return cls(stages, totals, seams, panels.end, leak, factors, count)

    def packets(self, unknowns: Array, target: Array, block: Array) -> tuple[Array, ...]:
        """The packets from a block of panels, at the start of the panel `target`.

        They are given as masses, depths, gaps to their own boundaries and variances, as (side, packet).
        """
        sources, counts, (packets, values) = in_block(block, target, (self.stages.packets, unknowns))
        sides, size, is_earlier = len(self.factors), len(sources), counts[:, None]
        (variance, durations), gaps, depths = jnp.split(packets.swapaxes(0, 1), [2, 2 + sides])
        exits = times_table(values.reshape(size, sides, TERMS).swapaxes(0, 1), _SHARES[:, -1]) * durations
        masses = jnp.where(is_earlier, -exits, 0)
        kept, gained = carried(self.leak, self.ends, self.totals, sources, target)
        gaps = gaps * kept[:, None] + gained[:-1, :, None]
        variance = jnp.where(is_earlier, variance * kept[:, None] ** 2 + gained[-1, :, None], 1)
        return *(x.reshape(sides, -1) for x in (masses, depths, gaps)), variance.ravel()

    def over_pairs(self, term: Callable[[Array, Array], Array], is_at_end: bool = False) -> Array:
        """For each panel in use, the sum of term(panel, block) over the blocks before its start or end."""
        room = len(self.ends)
        turns = np.cumsum([0, *(-(-(k + is_at_end) // BLOCK) for k in range(room))], dtype=np.int32)

        def placed(turn: Array) -> Array:
            target = jnp.minimum((turn >= turns[1:]).sum(dtype=np.int32), self.used - 1)
            row = term(target, turn - row_of(jnp.asarray(turns), target))
            return jnp.where(np.arange(room, dtype=np.int32)[:, None] == target, row, 0)

        return sum_over(placed, row_of(jnp.asarray(turns), self.used))


@functools.partial(jax.jit, static_argnums=0)
def inflow(form: Form, system: System, unknowns: Array, target: Array, block: Array) -> Array:
    """The flux at a panel's nodes of the packets from a block of earlier panels."""
    masses, depths, gaps, variance = system.packets(unknowns, target, block)
    here = Stops.unpacked(row_of(system.stages.stops, target))
    gaps = (gaps[:, None] * here.kept + here.gains)[
        :, None
    ] + here.across  # (source's side, side, stop, packet)
    flux = here.flux(form, gaps, variance * here.kept**2 + here.spread, depths[:, None, None])
    return ((flux * masses[:, None, None]).sum((0, 3)) * system.factors[:, None]).ravel()


def misplaced(form: Form, system: System, unknowns: Array) -> Array:
    """The packets' total mass beyond each boundary at each panel's end, as (panel, side).

    It should be 0, as no surviving path is there. The equation does not impose that, so it is a check.
    """

    def beyond(panel: Array, block: Array) -> Array:
        masses, depths, gaps, variance = system.packets(unknowns, panel + 1, block)
        masses *= jnp.exp(-depths) if form.is_weighted else 1
        gaps -= row_of(system.seams.T, panel)[:, None]  # as the free paths are measured before that step
        across = Stops.unpacked(row_of(system.stages.stops, panel)).across[:, :, -1]
        shares = normal_tail(system.factors[:, None] * (gaps[:, None] + across), variance)
        return (shares * masses[:, None]).sum((0, 2))

    return (system.stages.beyond + system.over_pairs(beyond, is_at_end=True)) * abs(system.factors)
