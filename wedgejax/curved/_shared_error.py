"""The errors of a shared solution for the drifts that lie between those that were solved for."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.floats import row_of
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._equation import Equation
from wedgejax.curved._polynomials import NODES, WEIGHTS
from wedgejax.curved._sharing import Free, basis, moment_series


class Between(NamedTuple):
    # (3, side, panel, term): those for the ends of the range, and for the drift whose paths stay longest.
    densities: Array
    by_panel: Array  # (panel,): the error of the panel's series for the drift that is worst there
    of_sharing: Array  # (): that of the series in the drift


def between(equation: Equation, middle: Array, half: Array, ratios: Array, count: Array) -> Between:
    """The errors of `ratios` with `count` terms in the drift, whose shape is (term, side, panel, term)."""
    setting, panels, used, curves = equation
    nodes, columns, low, high = NODES.astype(half.dtype), panels.as_columns(), middle - half, middle + half
    at = functools.partial(polynomials.at_constants, s=NODES)
    free, table = (
        Free.of(setting, columns.time(nodes), curves.bounds, moment_series(equation), at),
        at(ratios),
    )
    is_used = np.arange(len(panels.end), dtype=np.int32)[:, None] < used

    def weights(drifts: Array) -> Array:
        return jnp.where(is_used, jnp.exp(-free.depths(setting, drifts)), 0)

    # At each node, the drift that brings the mean nearest to each boundary has the greatest weight.
    nearest = jnp.clip(free.gaps / free.pull, low, high)
    last_terms = lax.dynamic_slice_in_dim(table, count - 2, 2) if len(table) > 1 else 0 * table
    of_sharing = (
        weights(nearest) * abs(last_terms).sum(0) * columns.pace(nodes) * WEIGHTS.astype(half.dtype)
    ).sum()

    three = jnp.stack([low, high, row_of(nearest[..., -1].mean(0), used - 1)])
    worst = jnp.moveaxis(nearest[..., ::5], -1, 0)  # for each panel's start, middle and end
    checked = jnp.concatenate([jnp.broadcast_to(three[:, None, None], worst.shape), worst])
    terms = basis((checked - middle) / half, len(table))
    own, factors = (
        jnp.einsum("djpk,kjpn->djpn", terms, table, precision="highest"),
        weights(checked[..., None]),
    )
    densities = polynomials.through(factors * own)
    misfits = polynomials.tail(densities) + factors.mean(-1) * polynomials.tail(polynomials.through(own))
    return Between(densities[:3], 0.05 * misfits.max(0).sum(0) * panels.length, of_sharing)
