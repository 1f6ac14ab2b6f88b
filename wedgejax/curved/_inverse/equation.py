"""The equation that ties a boundary to the wanted exits.

A free path that is beyond boundary i at time t has left through some boundary before. So the packets from the
starts put as much mass beyond that boundary as the packets of the exits do. Here their masses are known, and
their places are not. The unknown is the *gap* from the mean of a free path to the boundary, since in those
terms the drift has no part in the equation. With several starts, it is the mean from the nearest one.

The axis called `side` holds only the sides that have a boundary.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from wedgejax._engine.summation import sum_over
from wedgejax._jax.rules import with_derivatives_of
from wedgejax._numerics.floats import at_least, row_of, times_table
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Form
from wedgejax.curved._inverse import nodes, targets
from wedgejax.curved._inverse.nodes import NODES
from wedgejax.curved._packets import (
    blocks_before,
    carried,
    gathered,
    graded_rule,
    in_block,
    moments,
    positive,
    tail_and_density,
)
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import TERMS
from wedgejax.curved._process import Curves, Setting

# After a jump of its exit density, a boundary moves like the root of time. The first nodes there need packets
# from very shortly before, so the rule is more finely graded than that of `solve`.
_RULE = graded_rule(28, 4.5)
# (node, stop, packet): the weights that interpolate from the nodes to where the packets set out.
_SHARES = np.tensordot(nodes.FROM_NODES, polynomials.basis(NODES[:, None] * (1 - _RULE.back)), 1)
_DERIVATIVE = chebyshev.chebder(np.eye(TERMS + 1), scl=2, axis=1)


class Wanted(NamedTuple):
    """The targets on each panel. The shapes are for all panels, and a single one lacks the first axis."""

    logs: Array  # (panel, side, term): the series of the log of a target over its value at the end
    ends: Array  # (panel, side): that value
    floors: Array  # (panel, side): the least density, times the panel's length
    is_usable: Array  # (panel, side): whether the target is large enough throughout for its log to be smooth

    @classmethod
    def of(cls, panels: Panel, exits: Array, span: Array, tolerance: Array) -> "Wanted":
        """From the targets at the nodes, as (side, panel, node)."""
        least, starts = targets.least(span), nodes.at_starts(exits, 0)
        is_usable = jnp.minimum(exits.min(-1), starts) > least
        ends = at_least(exits[..., -1], least)
        ratios = (jnp.where(is_usable[..., None], x / ends[..., None], 1) for x in (starts[..., None], exits))
        at_start, at_nodes = map(jnp.log, ratios)
        logs, eps = nodes.joined(at_start[..., 0], at_nodes), float(jnp.finfo(span.dtype).eps)
        # On a short panel the higher terms are only rounding, which would make the boundary rough.
        logs = with_derivatives_of(
            jnp.where((abs(logs) < 8 * eps) & (np.arange(TERMS + 1) > 2), 0, logs), logs
        )
        # Where hardly any paths leave, the boundary is ill determined. So a few exits are added there.
        added = tolerance / 10 * ends / (ends + 10 * tolerance) * panels.length / span
        floors = lax.stop_gradient(added + 50 * eps * ends)
        return cls(*(x.swapaxes(0, 1) for x in (logs, ends, floors, is_usable)))

    def masses(self, panel: Panel, stops: np.ndarray) -> Array:
        """The masses of the packets before these coordinates on one panel, as (side, stop, packet)."""
        sources = stops[:, None] * (1 - _RULE.back)
        logs, slopes = (
            polynomials.at_constants(x, sources) for x in (self.logs, times_table(self.logs, _DERIVATIVE))
        )
        rates = at_least(self.ends[:, None, None] * jnp.exp(logs) * slopes, 0)
        floors = self.floors[:, None, None] * lax.stop_gradient(
            (1 + panel.pace(sources.astype(logs.dtype)) / panel.length) / 2
        )
        size = lax.stop_gradient(rates + floors)
        smooth_maximum = size * jnp.sqrt(jnp.sqrt((rates / size) ** 4 + (floors / size) ** 4))
        return smooth_maximum * (stops[:, None] * _RULE.weights).astype(logs.dtype)


class Packets(NamedTuple):
    """The packets that have set out within one panel, at some of its nodes."""

    masses: Array  # (side, stop, packet)
    kept: Array  # (stop, packet): the factor by which the leak has scaled their first distance from the mean
    variances: Array  # (stop, packet)

    @classmethod
    def of(cls, leak: Array, panel: Panel, noise: Array, wanted: Wanted, stops: np.ndarray) -> "Packets":
        s = stops[:, None].astype(leak.dtype)
        rates = positive(polynomials.at_constants(panel.paced(noise), stops[:, None] * (1 - _RULE.fine)))
        kept = jnp.exp(-leak * panel.elapsed(s, s * _RULE.back.astype(leak.dtype)))
        return cls(wanted.masses(panel, stops), kept, gathered(_RULE, panel, s, rates, 2 * leak)[:, :-1])


class Equation(NamedTuple):
    """All that the gaps depend on."""

    leak: Array  # ()
    offsets: Array  # (side, start): how much farther from that side each start is than the nearest one
    weights: Array  # (start,)
    panels: Panel
    used: Array  # ()
    noise: Array  # (panel, term)
    wanted: Wanted
    added: Array  # (panel, node): the variance that has been added since the panel's start
    free: Array  # (panel, node): the variance of a free path
    pushed: Array  # (panel, node): the mean of a free path from 0, which only the boundaries' positions need
    leaving: Packets  # along a first axis of panels, at the end of each

    @classmethod
    def of(
        cls, form: Form, setting: Setting, panels: Panel, used: Array, curves: Curves, wanted: Wanted
    ) -> "Equation":
        leak, noise = setting.leak, curves.noise
        (_, added), (pushed, free) = moments(leak, panels, used, jnp.stack([curves.drift, noise]), NODES)
        leaving = jax.vmap(functools.partial(Packets.of, leak, stops=NODES[-1:]))(panels, noise, wanted)
        offsets = form.signs(leak)[:, None] * (nearest_starts(form, setting)[:, None] - setting.starts)
        return cls(leak, offsets, setting.weights, panels, used, noise, wanted, added, free, pushed, leaving)


def nearest_starts(form: Form, setting: Setting) -> Array:
    """For each side, the start that is nearest to it."""
    return jnp.stack([setting.starts.max() if side else setting.starts.min() for side in form.sides])


class Balance(NamedTuple):
    """The two sides of the equation at one panel's nodes, with the panel's own unit of length."""

    unmatched: Array  # (side, node): the mass beyond the boundary from the starts, less that of earlier exits
    own: Array  # (side, node): the mass beyond it from the exits within the panel
    free: Array  # (side, node): that from the starts alone
    # (side, node): the density of all the packets at the boundary. It should be 0, which is not imposed.
    density: Array
    own_density: Array  # (side, node): the part of that from the exits within the panel, without its sign
    coupling: (
        Array  # (side, node, side, node): how `own` changes with the gaps from which its packets set out
    )

    def jacobian(self, ratio: Array | float = 1) -> Array:
        """The derivative of `unmatched` less `ratio` times that of `own`, over `own`, as a square matrix."""
        size = self.own.size
        diagonal = ((ratio - 1) * self.own_density - self.density).reshape(size, 1) * np.eye(
            size, dtype=self.own.dtype
        )
        by_sources = jnp.broadcast_to(ratio, self.own.shape).reshape(size, 1) * self.coupling.reshape(
            size, size
        )
        return (diagonal - by_sources) / self.own.reshape(size, 1)


class Stage(NamedTuple):
    """What the balance on one panel needs, besides the gaps."""

    place: Array  # (): the panel's index
    per_unit: Array  # (): one over the deviation that the panel adds. In that unit float32 cannot overflow
    kept: Array  # (node, 1): the leak's factor since the panel's start
    added: Array  # (node, 1)
    free: Array  # (node, 1)
    offsets: Array  # (side, node, start): those of the `Equation`, as the leak has scaled them
    packets: Packets

    @classmethod
    def of(cls, equation: Equation, index: Array) -> "Stage":
        by_panel = equation.panels, equation.noise, equation.wanted, equation.added, equation.free
        panel, noise, wanted, added, free = jax.tree.map(lambda x: row_of(x, index), by_panel)
        leak, s = equation.leak, NODES[:, None].astype(added.dtype)
        return cls(
            place=index,
            per_unit=lax.stop_gradient(lax.rsqrt(added[-1])),
            kept=jnp.exp(-leak * panel.elapsed(s, s)),
            added=added[:, None],
            free=free[:, None],
            offsets=equation.offsets[:, None] * jnp.exp(-leak * panel.time(s)),
            packets=Packets.of(leak, panel, noise, wanted, NODES),
        )

    def _beyond(self, distances: Array, variances: Array, masses: Array) -> tuple[Array, Array]:
        """The mass of each packet that is beyond a boundary, and its density there."""
        sharpness = lax.rsqrt(variances * self.per_unit**2)
        tail, density = tail_and_density(distances * (self.per_unit * sharpness))
        return masses * tail, masses * density * sharpness

    def _distances(self, gaps: Array, means: Array) -> Array:
        """From packets to boundaries, as (side, the packet's side, node, packet).

        `means` has the last three of those axes. It is measured as the gap of the packet's own side is.
        """
        is_own = np.eye(len(gaps), dtype=bool)[..., None, None]
        between_starts = self.offsets.max(-1)[:, None, :, None]
        return gaps[:, None, :, None] + jnp.where(is_own, -means, means + between_starts)

    def _of_block(self, equation: Equation, gaps: Array, past: Array, is_open: Array, block: Array) -> Array:
        """The mass beyond each node and the density at it, from the exits in a block of earlier panels."""
        sources, is_earlier, rows = in_block(block, self.place, (equation.leaving, past, is_open))
        packets, own_gaps, is_open = rows
        counts = is_open & is_earlier[:, None]
        totals = equation.added[None, :, -1]
        kept, (gained,) = carried(equation.leak, equation.panels.end, totals, sources, self.place)
        kept, gained = kept[:, None, None], gained[:, None, None]
        means = times_table(own_gaps, _SHARES[:, -1]) * (packets.kept * kept)
        masses, means = (
            jnp.where(counts[..., None], x, 0).swapaxes(0, 1).reshape(len(gaps), 1, -1)
            for x in (packets.masses[:, :, 0], means)
        )
        variances = jnp.where((sources < self.place)[:, None, None], packets.variances * kept**2 + gained, 0)
        found = self._beyond(
            self._distances(gaps, means * self.kept), variances.ravel() * self.kept**2 + self.added, masses
        )
        return jnp.stack([x.sum((1, 3)) for x in found])

    def balance(
        self, equation: Equation, gaps: Array, is_open_here: Array, past: Array, is_open: Array
    ) -> Balance:
        """The balance for these gaps on this panel, as (side, node), after the `past` ones of all panels.

        Paths leave only through a boundary that is open. For a closed one `own` is 1.
        """
        blocks = blocks_before(self.place)
        earlier = sum_over(lambda block: self._of_block(equation, gaps, past, is_open, block), blocks)
        free = [x.sum(-1) for x in self._beyond(gaps[..., None] + self.offsets, self.free, equation.weights)]

        masses, kept, variances = self.packets
        means = times_table(gaps, _SHARES.reshape(TERMS, -1)).reshape(masses.shape) * kept
        found = self._beyond(
            self._distances(gaps, means), variances, jnp.where(is_open_here[:, None, None], masses, 0)
        )
        own, own_density = (x.sum((1, 3)) for x in found)
        signs = (2 * np.eye(len(gaps)) - 1).astype(gaps.dtype)[..., None, None]
        coupling = jnp.einsum(
            "ijnp,knp->injk", found[1] * kept * signs, _SHARES.astype(gaps.dtype), precision="highest"
        )
        own = jnp.where(is_open_here[:, None], own, 1)
        return Balance(
            free[0] - earlier[0], own, free[0], free[1] - earlier[1] - own_density, own_density, coupling
        )
