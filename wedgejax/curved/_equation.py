"""The integral equation of Buonocore, Nobile and Ricciardi for the exit densities, solved panel by panel.

A packet with the density f on boundary i, at the distance `gap` from its mean, crosses there at the rate

    ψᵢ = ±f·(noise·gap/variance - speedᵢ),    speedᵢ = cᵢ′ - drift + leak·cᵢ,

and the exit density gᵢ is the sum of ψᵢ over all packets. Those that set out in the panel at hand have
masses that depend on g, which makes a small linear system for the series of g there.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import times_table
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._packets import gathered, graded_rule, normal_density, normal_tail
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import NODES, TERMS
from wedgejax.curved._process import Curves, Setting, signed, where_present

RULE = graded_rule(20, 2)

_STOPS = np.append(NODES, 1)[:, None]  # where the packets are needed: at each node, and at the panel's end
_SOURCES = _STOPS * (1 - RULE.back)  # (stop, packet): where those from the same panel set out
_FINE = _STOPS * (1 - RULE.fine)


class Packets(NamedTuple):
    mass: Array  # (packet,): negative for paths that have left, and 0 for those that have yet to
    gaps: Array  # (side, packet): each boundary less the mean
    variance: Array  # (packet,)


def _speeds(panel: Panel, curves: Curves, leak: Array, s: np.ndarray) -> Array:
    """How fast each boundary moves past the flow, per unit of the coordinate: (side, *s.shape)."""
    slopes = times_table(curves.bounds, polynomials.DERIVATIVE)
    pulls = leak * curves.bounds - curves.drift
    pace = panel.pace(s.astype(leak.dtype))
    return polynomials.at_constants(slopes, s) + polynomials.at_constants(pulls, s) * pace


def _advance(
    setting: Setting, past: Packets, step: tuple[Array, Panel, Curves, Array]
) -> tuple[Packets, tuple[Array, Array]]:
    """The packets at the end of one more panel; and there the series of g and the residual."""
    slot, panel, curves, seam = step
    leak = setting.leak
    stops, sources, fine = (x.astype(leak.dtype) for x in (_STOPS, _SOURCES, _FINE))

    # What the boundaries gain on a packet, and what its variance gains, by each stop.
    gains = gathered(RULE, panel, stops, _speeds(panel, curves, leak, _FINE), leak)
    noise = polynomials.at_constants(curves.noise, _FINE) * panel.pace(fine)
    spreads = gathered(RULE, panel, stops, noise, 2 * leak)

    kept = jnp.exp(-leak * panel.elapsed(stops, stops))
    old_gaps = (past.gaps + seam[:, None])[:, None] * kept + gains[..., -1:]  # (side, stop, packet)
    old_variance = past.variance * kept**2 + spreads[:, -1:]

    bounds = polynomials.at_constants(curves.bounds, _STOPS)
    new_gaps = (bounds[:, None] - bounds) + gains[..., :-1]  # (side, side of the source, stop, packet)
    new_variance = spreads[:, :-1]
    durations = panel.pace(sources) * (_STOPS * RULE.weights).astype(leak.dtype)

    noise = polynomials.at_constants(curves.noise, _STOPS)
    speeds = _speeds(panel, curves, leak, _STOPS) / panel.pace(stops)

    # In units of the panel's own variance, the powers that a derivative takes of it stay within float32.
    unit = lax.stop_gradient(lax.rsqrt(spreads[-1, -1]))

    def flux(gaps: Array, variance: Array, speeds: Array) -> Array:
        gaps, variance = gaps * unit, variance * unit**2
        return normal_density(gaps, variance) * (gaps * (noise * unit**2 / variance) - speeds * unit)

    def outwards(x: Array) -> Array:
        return where_present(setting.is_present, signed(x))

    known = outwards(jnp.matmul(flux(old_gaps, old_variance, speeds), past.mass, precision="highest"))
    kernel = outwards(flux(new_gaps, new_variance, speeds[:, None]) * durations)
    terms = polynomials.basis(_SOURCES).astype(leak.dtype)
    matrix = jnp.einsum("ijnp,knp->injk", kernel, terms, precision="highest")[:, :-1].reshape(2 * TERMS, -1)
    identity = np.kron(np.eye(2), polynomials.basis(NODES).T).astype(leak.dtype)
    density = jnp.linalg.solve(identity + matrix, known[:, :-1].ravel()).reshape(2, TERMS)

    masses = -polynomials.at_constants(density, _SOURCES[-1]) * durations[-1]
    old = Packets(past.mass, old_gaps[:, -1], old_variance[-1])
    new = Packets(masses.ravel(), new_gaps[:, :, -1].reshape(2, -1), jnp.tile(new_variance[-1], 2))
    present = Packets(*(lax.dynamic_update_slice_in_dim(x, y, slot, -1) for x, y in zip(old, new, strict=True)))

    # No surviving path is beyond a boundary. The equation does not say so, which makes this a real check.
    fixed = lax.stop_gradient(present)
    beyond = jnp.matmul(normal_tail(signed(fixed.gaps), fixed.variance), fixed.mass, precision="highest")
    return present, (density, where_present(setting.is_present, beyond))


def exit_densities(setting: Setting, panels: Panel, curves: Curves) -> tuple[Array, Array]:
    """The series of g as (side, panel, term), and the mass that each panel misplaces, as (side, panel)."""
    count = len(panels.start)
    each = 2 * len(RULE.back)
    ends = polynomials.at_constants(curves.bounds, np.array([0, 1]))
    seams = ends[..., 0] - jnp.pad(ends[:, :-1, 1], [(0, 0), (1, 0)])  # the first brings the boundaries in

    def with_room(starts: Array, value: float) -> Array:
        return jnp.pad(starts, (0, count * each), constant_values=value)

    gaps = with_room(-setting.starts, 0)
    first = Packets(
        mass=with_room(setting.weights, 0),
        gaps=jnp.stack([gaps, gaps]),
        variance=with_room(jnp.zeros_like(setting.starts), 1),
    )
    slots = len(setting.starts) + each * np.arange(count, dtype=np.int32)
    steps = slots, panels, curves._replace(bounds=curves.bounds.swapaxes(0, 1)), seams.T
    # A gradient finds each panel's kernel again. To store them all would take megabytes for each law.
    advance = jax.checkpoint(functools.partial(_advance, setting), prevent_cse=False)
    densities, residuals = lax.scan(advance, first, steps)[1]
    return densities.swapaxes(0, 1), residuals.T
