"""The average over a uniform start, by composite Gauss-Legendre quadrature.

Each trial gets as many pieces as it needs. As a function of the distance c from the start to the upper line,
the density or probability of a response behaves like the Gaussians exp(-(c + a2·s)²/(2σ²)), with σ² = s·(1 +
k·s). Here s is the first or the last decision time that the delays allow. For a fast response these Gaussians
form a thin boundary layer at the end of the range of starts that is nearest the line.
"""

import itertools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._engine.elementwise import elementwise
from wedgejax._engine.ragged import log_sum_of_terms
from wedgejax._engine.task import Program
from wedgejax._jax.rules import Partial
from wedgejax._numerics.floats import add_up, column, floored, spoilt
from wedgejax._numerics.special import gauss_legendre, log, log_sum
from wedgejax.decision._model import Model

NODES = 8
# One piece of NODES nodes integrates to 3e-10 an exponential over this many e-folds, and a Gaussian over this
# many standard deviations.
E_FOLDS, DEVIATIONS = 7.5, 2.6
REACH = 7  # standard deviations, beyond which a Gaussian holds less than 3e-10 of its mass
MAX_PIECES = 48  # a trial that needs more pieces gets NaN


class _Gaussian(NamedTuple):
    """The Gaussian of the module's docstring at one decision time. Arrays have the shape of the batch."""

    model: Model
    time: Array

    @property
    def _variance(self) -> Array:
        return self.time * (1 + self.model.k * self.time)

    def _lead(self, slope: Array, gap: Array) -> Array:
        """A start's distance to the line, less any drift towards it by this time, in standard deviations."""
        return (gap + jnp.minimum(slope, 0) * self.time) / jnp.sqrt(self._variance)

    def depth(self, gap: Array) -> Array:
        """How far the Gaussian's log is below its peak at this gap to the upper line; 0 before the peak."""
        return jnp.maximum(self._lead(self.model.lines.a2, gap), 0) ** 2 / 2

    def reach(self, gap: Array) -> Array:
        """The distance from this gap to the upper line to the larger gap where the Gaussian is negligible."""
        lead = self._lead(self.model.lines.a2, gap)
        ahead = jnp.maximum(lead, 0)
        return (REACH**2 / (jnp.hypot(ahead, REACH) + ahead) + ahead - lead) * jnp.sqrt(self._variance)

    def reaches_from_below(self, gap: Array) -> Array:
        """Whether the lower line's own Gaussian is not negligible at this gap to the lower line."""
        return self._lead(self.model.lines.a1, gap) < REACH

    def pieces(self, near: Array, width: Array) -> Array:
        """How many pieces a zone of this width needs, if it begins at this gap to the upper line."""
        a1, b1, a2, b2, _ = self.model.lines
        k = self.model.k
        whole = b1 + b2
        # The lower line reduces the integrand by a share exp(-2·gap·whole/time), where gap is the distance to
        # that line. If the zone comes close enough for this to matter, its pieces must resolve that rate too.
        from_below = jnp.where((whole - near - width) * whole < 12 * self.time, 2 * whole / self.time, 0)
        rate = jnp.maximum(near / self._variance, from_below) + 2 * jnp.maximum(abs(a1), abs(a2)) + 4 * k**0.5
        curvature = 1 / self.time + abs(a1 + a2) / whole + k
        return jnp.maximum(jnp.ceil(width * (rate / E_FOLDS + jnp.sqrt(curvature) / DEVIATIONS)), 1)


def _zones(model: Model, length: Array, is_survival: bool) -> tuple[list[Array], list[Array]]:
    """The far ends of three zones of starts, as shares of `length`, and the number of pieces in each.

    The zones follow each other from the start that is nearest the upper line. The layer reaches as far as the
    Gaussian of the first decision time matters, and the body as far as that of the last. The plateau is the
    rest. Only survival has one, and is so nearly constant there that one piece suffices.
    """
    _, b1, _, b2, t = model.lines
    huge = float(jnp.finfo(length.dtype).max) ** 0.25
    assert model.half_range is not None
    near = jnp.maximum(b2 - model.half_range, 0)
    t = jnp.where(t > 0, jnp.minimum(t, huge), huge)
    earliest = t if model.delay_range is None else t - model.delay_range
    earliest = earliest if model.opening is None else model.opening
    first = _Gaussian(model, jnp.where(earliest > 0, earliest, t))
    last = _Gaussian(model, t)

    # The layer is left out if the first Gaussian is negligible beside the last at every start.
    body, layer = (jnp.minimum(x.reach(near), length) for x in (last, first))
    layer = jnp.where(first.depth(near) - last.depth(near) < REACH**2 / 2, jnp.minimum(layer, body), 0)
    end = body
    if is_survival:
        body = jnp.where(last.reaches_from_below(b1), length, body)
        layer = jnp.where(first.reaches_from_below(b1) & (earliest > 0), body, layer)
        end = length

    counts = (
        jnp.where((layer > 0) | (length == 0), first.pieces(near, layer), 0),
        jnp.where(body > layer, last.pieces(near + layer, body - layer), 0),
        (end > body).astype(t.dtype),
    )
    edges = [jnp.where(length > 0, x / length, 1) for x in (layer, body, end)]
    return edges, [jnp.nan_to_num(count, nan=1) for count in counts]


def log_mean(law: Callable[[Model], Array], model: Model, is_survival: bool = False) -> Array:
    """The log of the mean of exp(law(model)) over the starts.

    If `is_survival`, it is only the part of that mean that comes from the upper half of the starts. The
    caller gets the other half from the mirrored model.
    """
    leaves, structure = jax.tree.flatten(model)
    return elementwise(Partial(_kernel, law, structure, is_survival), _no_edges, *leaves, needs_rows=True)


def _no_edges(first: Array, *_: Array) -> tuple[Array, Array]:
    return jnp.zeros_like(first, bool), first


def _kernel(
    law: Callable[[Model], Array], structure: Any, is_survival: bool, program: Program, *leaves: Array
) -> Array:
    """The result of `log_mean` for the model with these leaves."""
    covered = 1 if is_survival else 2  # how many halves of the range of starts are integrated
    points, weights = gauss_legendre(NODES)
    fixed = jax.tree.unflatten(structure, lax.stop_gradient(leaves))
    edges, counts = _zones(fixed, covered * fixed.half_range, is_survival)

    def log_piece(rank: Array, *fields: Array) -> Array:
        """The log of the contribution to the mean of piece number `rank`, counted across all zones."""
        edges, counts = fields[:3], fields[3:6]
        model = jax.tree.unflatten(structure, fields[6:])
        ends = [*itertools.accumulate(counts)]

        def in_own_zone(values: Sequence[Array]) -> Array:
            return jnp.select([rank < end for end in ends[:-1]], values[:2], values[2])

        low, high, count, end = map(in_own_zone, ([0 * rank, *edges], edges, counts, ends))
        _, b1, _, b2, t = model.lines
        half = model.half_range
        width = (high - low) / jnp.maximum(count, 1)
        is_needed = rank < ends[-1]
        way = covered * half * (low + width * (rank - (end - count) + column(points, t)))
        gaps = floored((b1 + half) - way, 0), floored(b2 - half, 0) + way
        # In a small batch this also runs for trials that need no more pieces. They get a negative time, which
        # is an edge case and so costs little.
        lines = model.lines._replace(b1=gaps[0], b2=gaps[1], t=jnp.where(is_needed, t, -1))
        logs = law(model._replace(lines=lines).broadcast) + column(np.log(weights * covered / 2), t)
        return log_sum(logs) + log(width)

    needed = jnp.where(add_up(counts) <= MAX_PIECES, add_up(counts), 0)
    total = log_sum_of_terms(program, log_piece, needed, *edges, *counts, *leaves)
    return spoilt(needed == 0, total)
