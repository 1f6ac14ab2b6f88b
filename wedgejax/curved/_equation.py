"""The integral equation of Buonocore, Nobile and Ricciardi for the exit densities, solved panel by panel.

Let a packet have the density f at boundary i, whose position cᵢ is `gap` above the packet's mean. Its flux
through that boundary is

    ψᵢ = ±f·(noise·gap/variance - speedᵢ),    speedᵢ = cᵢ′ - drift + leak·cᵢ,

and the exit density gᵢ is the sum of ψᵢ over all packets. The packets that start within the current panel
have masses that depend on g there, which gives a small linear system for g at the panel's nodes. Everything
that depends on one panel alone is prepared for all panels at once. A loop then carries the packets from each
panel to the next.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import times_table
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._packets import gathered, graded_rule, normal_density, normal_tail, positive
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import NODES, TERMS
from wedgejax.curved._process import Curves, Setting, signed, where_present

_RULE = graded_rule(20, 2)

_STOPS = np.append(NODES, 1)[:, None]  # (stop, 1): packets are evaluated at the nodes and the panel's end
_SOURCES = _STOPS * (1 - _RULE.back)  # (stop, packet): where those from the same panel set out
_FINE = _STOPS * (1 - _RULE.fine)
# `_SHARES` has the shape (node, stop, packet): the weights that interpolate from the nodes to `_SOURCES`.
_SHARES = np.tensordot(polynomials.FROM_NODES, polynomials.basis(_SOURCES), 1)
_product = functools.partial(jnp.matmul, precision="highest")


class Packets(NamedTuple):
    """The Gaussian packets at one time."""

    mass: Array  # (packet,): negative for paths that have exited, and 0 for a slot that is not yet filled
    gaps: Array  # (side, packet): each boundary's position minus the packet's mean
    variance: Array  # (packet,)


class Rates(NamedTuple):
    """What ψ needs at each stop, in a unit of length for which the panel adds a variance of 1.

    In that unit, the powers that a derivative takes of a variance stay within the range of float32.
    """

    per_unit: Array  # (): the factor that converts a length to that unit
    noise: Array  # (stop, 1)
    speeds: Array  # (side, stop, 1)

    def flux(self, gaps: Array, variance: Array) -> Array:
        """ψ without its sign, for packets along the last axis."""
        gaps, variance = gaps * self.per_unit, variance * self.per_unit**2
        return normal_density(gaps, variance) * (gaps * (self.noise / variance) - self.speeds)


class Stage(NamedTuple):
    """How one panel transforms the existing packets, and the linear system for its own exits."""

    kept: Array  # (stop, 1): the factor by which the leak has scaled a gap at each stop
    gains: Array  # (side, stop, 1): what is added to each gap by then
    spreads: Array  # (stop, 1): what is added to each variance by then
    rates: Rates
    kernel: Array  # (side·node, side·node): from g at the nodes to the flux there of its own packets
    resolvent: Array  # (side·node, side·node): (I + kernel)⁻¹, without derivatives
    new: Packets  # its packets at its end. `mass` holds quadrature weights, still to be multiplied by -g


def _resolvent(kernel: Array) -> Array:
    """(I + kernel)⁻¹ as 64 terms of Neumann's series, which converges quickly for a Volterra equation.

    Each Newton–Schulz step doubles the number of terms. An LU factorisation would make the first call a fifth
    slower.
    """
    inverse = np.eye(len(kernel), dtype=kernel.dtype) - kernel
    matrix = np.eye(len(kernel), dtype=kernel.dtype) + kernel
    for _ in range(5):
        inverse = 2 * inverse - _product(_product(inverse, matrix), inverse)
    return inverse


def _prepare(setting: Setting, panel: Panel, curves: Curves) -> Stage:
    leak = setting.leak
    stops, sources = _STOPS.astype(leak.dtype), _SOURCES.astype(leak.dtype)
    speeds = times_table(curves.bounds, polynomials.DERIVATIVE) + panel.paced(
        leak * curves.bounds - curves.drift
    )
    noise = panel.paced(curves.noise)
    gains = gathered(_RULE, panel, stops, polynomials.at_constants(speeds, _FINE), leak)
    spreads = gathered(_RULE, panel, stops, positive(polynomials.at_constants(noise, _FINE)), 2 * leak)

    per_unit = lax.stop_gradient(lax.rsqrt(spreads[-1, -1]))
    per_time = per_unit / panel.pace(stops)
    rates = Rates(
        per_unit,
        noise=polynomials.at_constants(noise, _STOPS) * (per_time * per_unit),
        speeds=polynomials.at_constants(speeds, _STOPS) * per_time,
    )

    bounds = polynomials.at_constants(curves.bounds, _STOPS)
    gaps = (bounds - bounds[:, None]) + gains[:, None, :, :-1]  # (side of the source, side, stop, packet)
    durations = panel.pace(sources) * (_STOPS * _RULE.weights).astype(leak.dtype)
    fluxes = rates.flux(gaps, spreads[:, :-1]) * durations
    kernel = jnp.einsum(
        "jinp,knp->injk", fluxes[:, :, :-1], _SHARES[:, :-1].astype(leak.dtype), precision="highest"
    )
    kernel = where_present(setting.is_present, signed(kernel)).reshape(2 * TERMS, -1)
    return Stage(
        kept=jnp.exp(-leak * panel.elapsed(stops, stops)),
        gains=gains[..., -1:],
        spreads=spreads[:, -1:],
        rates=rates,
        kernel=kernel,
        resolvent=_resolvent(lax.stop_gradient(kernel)),
        new=Packets(durations[-1], jnp.hstack(gaps[:, :, -1]), jnp.tile(spreads[-1, :-1], 2)),
    )


def _advance(
    is_present: Array, past: Packets, step: tuple[Array, Array, Stage]
) -> tuple[Packets, tuple[Array, Array]]:
    """The packets at the end of one more panel, with g at that panel's nodes and its residual."""
    slot, seam, stage = step
    gaps = (past.gaps + seam[:, None])[:, None] * stage.kept + stage.gains  # (side, stop, packet)
    variance = past.variance * stage.kept**2 + stage.spreads
    flux = _product(stage.rates.flux(gaps, variance), past.mass)
    known = where_present(is_present, signed(flux[:, :-1]))
    density = lax.custom_linear_solve(
        lambda g: g + _product(stage.kernel, g),
        known.ravel(),
        solve=lambda _, x: _product(stage.resolvent, x),
        transpose_solve=lambda _, x: _product(x, stage.resolvent),
    ).reshape(2, TERMS)

    old = Packets(past.mass, gaps[:, -1], variance[-1])
    new = stage.new._replace(mass=-(times_table(density, _SHARES[:, -1]) * stage.new.mass).ravel())
    present = Packets(
        *(lax.dynamic_update_slice_in_dim(x, y, slot, -1) for x, y in zip(old, new, strict=True))
    )

    # The packets' total mass beyond each boundary should be 0, as no surviving path is there. The equation
    # does not impose that, so it is an independent check.
    fixed = lax.stop_gradient(present)
    beyond = _product(normal_tail(signed(fixed.gaps), fixed.variance), fixed.mass)
    return present, (density, where_present(is_present, beyond))


def exit_densities(setting: Setting, panels: Panel, curves: Curves) -> tuple[Array, Array]:
    """The series of g as (side, panel, term), and the mass that each panel misplaces, as (panel, side)."""
    count, each = len(panels.start), 2 * len(_RULE.back)
    by_panel = curves._replace(bounds=curves.bounds.swapaxes(0, 1))
    stages = jax.vmap(functools.partial(_prepare, setting))(panels, by_panel)
    ends = polynomials.at_constants(curves.bounds, np.array([0, 1]))
    # `seams` is each boundary's step between panels. The first is its initial position, which the gaps lack.
    seams = ends[..., 0] - jnp.pad(ends[:, :-1, 1], [(0, 0), (1, 0)])

    def with_room(starts: Array, value: float) -> Array:
        return jnp.pad(starts, (0, count * each), constant_values=value)

    gaps = with_room(-setting.starts, 0)
    first = Packets(
        with_room(setting.weights, 0), jnp.stack([gaps, gaps]), with_room(jnp.zeros_like(setting.starts), 1)
    )
    slots = len(setting.starts) + each * np.arange(count, dtype=np.int32)
    # A gradient recomputes each panel's fluxes. Storing them all would take megabytes for each law.
    advance = jax.checkpoint(functools.partial(_advance, setting.is_present), prevent_cse=False)
    densities, residuals = lax.scan(advance, first, (slots, seams.T, stages))[1]
    return times_table(densities.swapaxes(0, 1), polynomials.FROM_NODES), residuals
