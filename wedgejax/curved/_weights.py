"""A weight that falls as a rare exit's density does, so that their ratio is smooth and of order 1.

It is the density of exits through a level boundary at the present gap: Σ gap·φ(gap; variance)/t over the
starts. Its gap and its variance are smooth in time even where it is far too small for a float.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._numerics.special import LOG_ROOT_TWO_PI, finite_exp
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._panels import Panel
from wedgejax.curved._process import Setting


class Weight(NamedTuple):
    """The weight on one panel. Where it is not used, it is 1."""

    gaps: Array  # (side, term): each boundary's position, less the mean of a free path from the first start
    rates: Array  # (side, term): the free variance over the time, which is the same for both sides
    is_used: Array  # (side,): 1 or 0. It is a float, since it is among results that are differentiated

    @classmethod
    def of(
        cls, setting: Setting, signs: np.ndarray, panel: Panel, gaps: Array, variance: Array, is_free: bool
    ) -> "Weight":
        """The weight from the gaps at the nodes, as (side, node, start), and the variances there.

        It is used if exits are rare somewhere on the panel, and if its series are accurate. One that
        `is_free` is always used.
        """
        rates = variance / panel.time(polynomials.NODES.astype(gaps.dtype))
        gap_series, rate_series = polynomials.through(gaps[..., 0]), polynomials.through(rates)
        nearest = jnp.where(setting.weights > 0, signs[:, None, None] * gaps, jnp.inf).min(-1)
        is_rare = (nearest**2 > 4 * variance).any(-1) & (nearest[:, 0] < jnp.inf)
        is_accurate = polynomials.tail(gap_series) < 1e-3 * nearest.min(-1)
        is_accurate &= polynomials.tail(rate_series) < 1e-3 * rates.min()
        return cls(
            gap_series,
            jnp.broadcast_to(rate_series, gap_series.shape),
            (is_rare & is_accurate | is_free).astype(gaps.dtype),
        )

    def depths(
        self, setting: Setting, signs: np.ndarray, panel: Panel, s: np.ndarray, is_free: bool
    ) -> Array:
        """Minus the log of the weight at coordinates of two axes that are known in advance."""
        gaps, rates = (polynomials.at_constants(x, s) for x in (self.gaps, self.rates))
        t = panel.time(s.astype(signs.dtype))
        return depth(
            setting, signs[:, None, None], t, self.is_used[:, None, None] > 0, gaps, abs(rates), is_free
        )


def depth(
    setting: Setting, sign: Any, t: Array, is_used: Array, gap: Array, rate: Array, is_free: bool = False
) -> Array:
    """Minus the log of the weight, from the values of its two series at the time t.

    A weight that `is_free` lacks the factor of the gap, and so serves once the mean has passed the boundary.
    It counts all starts alike, or the ratio would have a huge derivative in a start's share of 0.
    """
    shares = 1 if is_free else setting.weights
    offsets = (setting.starts[0] - setting.starts) * jnp.exp(-setting.leak * t)[..., None]
    gaps = jnp.asarray(sign)[..., None] * (gap[..., None] + offsets)
    variance = jnp.where(is_used, rate * t, 1)
    counts, sharpness = is_used[..., None] & ((gaps > 0) | is_free), lax.rsqrt(variance)[..., None]
    gaps = jnp.where(counts, gaps, 1) * sharpness
    least = lax.stop_gradient(jnp.where(counts & (shares > 0), gaps**2 / 2, jnp.inf).min(-1))
    is_used &= least < jnp.inf
    least = jnp.where(is_used, least, 0)
    total = jnp.where(
        counts,
        shares * (sharpness if is_free else gaps) * finite_exp(least[..., None] - gaps**2 / 2),
        0,
    ).sum(-1)
    return jnp.where(is_used, least + LOG_ROOT_TWO_PI - jnp.log(jnp.where(is_used, total / t, 1)), 0)
