"""The two forms of a problem: `Lines` for standard Brownian motion, and a `Wedge` with time scaled to 1."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from wedgejax._arguments import Real, Side, is_forever
from wedgejax._jax.rules import Tangents, with_rule
from wedgejax._numerics.floats import add_up, at_least, at_most, either, gap_at, line_at, once, root_of
from wedgejax._numerics.special import Scaled, log_normal_density

Gaps = tuple[Array, Array]  # from a point to the lower and to the upper line, with time scaled to 1
_Parts = tuple[Array, ...]  # the slopes and gaps of a `Wedge`, and its width at the end


class Lines(NamedTuple):
    """Standard Brownian motion from 0 between -a1·s - b1 and a2·s + b2, watched until time t.

    The five fields broadcast to the shape of the batch, with one problem in each element. An intercept of inf
    means that the line is absent, and t may be inf.
    """

    a1: Array
    b1: Array
    a2: Array
    b2: Array
    t: Array

    def mirrored(self, where: Array | bool = True) -> "Lines":
        """The same lines upside down, so that a formula for the upper one serves the lower."""
        flipped = Lines(self.a2, self.b2, self.a1, self.b1, self.t)
        if where is True:
            return flipped
        return Lines._make([*either(where, flipped[:4], self[:4]), self.t])

    @property
    def both_ways(self) -> "Lines":
        """These lines and their mirror image along a new first axis, so that one kernel serves both."""
        lines = Lines(*jnp.broadcast_arrays(*self))
        return Lines(*map(jnp.stack, zip(lines, lines.mirrored(), strict=True)))

    def until(self, t: Array) -> "Lines":
        return self._replace(t=t)

    def facing(self, side: Side | None) -> "Lines":
        """These lines, turned so that the one on a checked `side` is the upper one."""
        if side is None or isinstance(side, str):
            return self.mirrored() if side == "lower" else self
        code = jnp.asarray(side)
        # `0 * code` makes the time NaN, and so the result, where the code is NaN.
        return self.mirrored(code != 1).until(self.t + 0 * code)

    def leaning_in(self, is_endless: Array) -> "Lines":
        """These lines, with a level upper line tilted inward by a rounding error where `is_endless`.

        With no horizon, some paths escape a line that recedes however slowly, and none escapes one that does
        not. So, unless the lower line stops those paths, the exit probability has a kink at the slope 0. The
        formulas replace t = inf by a late but finite time, and would give the mean of the two one-sided
        derivatives there. The tilt selects the derivative from the side of negative slopes.
        """
        a1, b1, a2, b2, t = lax.stop_gradient(self)
        has_kink = is_endless & (a2 == 0) & ((a1 > 0) | (b1 == jnp.inf))
        size = b2 + jnp.where(b1 == jnp.inf, 0, b1) + jnp.sqrt(jnp.where(t < jnp.inf, abs(t), 0))
        return self._replace(a2=self.a2 - jnp.where(has_kink, float(jnp.finfo(t.dtype).eps) / 4 / size, 0))

    @property
    def finite(self) -> "Lines":
        """These lines with finite stand-ins: a remote, receding line for an absent one, and 1 for t = inf."""
        huge = float(jnp.finfo(self.t.dtype).max) / 256
        lower, upper = (
            (jnp.where(b > huge, huge, at_most(a, huge)), at_most(b, huge)) for a, b in (self[:2], self[2:4])
        )
        return Lines(*lower, *upper, jnp.where(self.t == jnp.inf, 1, self.t))

    @property
    def meeting_time(self) -> Array:
        """When the lines meet; inf if they never do."""
        width, closing = self.b1 + self.b2, -(self.a1 + self.a2)
        meet = (closing > 0) & (width < jnp.inf)
        return jnp.where(meet, jnp.where(meet, width, 1) / jnp.where(meet, closing, 1), jnp.inf)

    @property
    def least_intercept(self) -> Array:
        return jnp.minimum(self.b1, self.b2)

    @property
    def starts_outside(self) -> Array:
        return (self.b1 <= 0) | (self.b2 <= 0)

    @property
    def starts_above(self) -> Array:
        """Whether a start outside counts as an exit through the upper line."""
        return self.starts_outside & (self.b2 <= self.b1)

    @property
    def least_slope(self) -> Array:
        """The lesser slope among the lines that are present. Some paths never leave if it is positive."""
        lower = jnp.where(self.b1 == jnp.inf, jnp.inf, self.a1)
        upper = jnp.where(self.b2 == jnp.inf, jnp.inf, self.a2)
        return jnp.minimum(lower, upper)


def in_units_of(sigma: Array, x: Array) -> Array:
    """x/sigma, where an infinite x (an absent line) adds nothing to the derivative in sigma.

    That derivative also stays finite for a tiny sigma. JAX's own rule squares the divisor, and overflows.
    """
    return with_rule(_units_rule, x / sigma, sigma, x)


def _units_rule(value: Array, inputs: Sequence[Array], tangents: Tangents) -> Array:
    sigma = inputs[0]
    slopes = jnp.where(jnp.isinf(value), 0, -value), jnp.ones_like(value)
    return add_up(x * (slope / sigma) for x, slope in zip(tangents, slopes, strict=True) if x is not None)


def standardise(*arguments: Real) -> Lines:
    """The `Lines` for (a1, b1, a2, b2, t, x0, drift, sigma), with the last three folded in."""
    t: Any = arguments[4]
    lines = _standardise(*arguments)
    return lines.until(t) if is_forever(t) else lines


@jax.jit
def _standardise(*arguments: Real) -> Lines:
    a1, b1, a2, b2, t, x0, drift, sigma = map(jnp.asarray, arguments)
    a1, b1, a2, b2 = (in_units_of(sigma, x) for x in (a1 + drift, b1 + x0, a2 - drift, b2 - x0))
    return Lines(a1, b1, a2, b2, t)


class Wedge(NamedTuple):
    """Lines with time scaled to 1, and every number finite. All fields have the shape of the batch.

    A gap (p in the formulas) is the distance from the start to a line, and a slope (m) is how much that
    distance grows by the end. The gap at the end is gap + slope, but that sum cancels for a line that sweeps
    in from afar, and the sum of both end gaps cancels for lines that are about to meet. So the width at the
    end is stored separately, and so is the rounding error of each gap + slope, called its lack.
    """

    lower_slope: Array
    lower_gap: Array
    upper_slope: Array
    upper_gap: Array
    end_width: Array
    lower_lack: Array  # the true gap at the end, less the rounded gap + slope
    upper_lack: Array

    def mirrored(self, where: Array | bool = True) -> "Wedge":
        flipped = Wedge(*self[2:4], *self[:2], self.end_width, self.upper_lack, self.lower_lack)
        return flipped if where is True else either(where, flipped, self)._replace(end_width=self.end_width)

    @property
    def both_ways(self) -> "Wedge":
        return Wedge(*map(jnp.stack, zip(self, self.mirrored(), strict=True)))

    def earlier(self, lag: Array) -> "Wedge":
        """The same wedge cut off at the time 1 - lag, with that time scaled to 1."""
        root = jnp.sqrt(1 - lag)
        rate = 1 / root
        width = (self.end_width * (1 - lag) + self.start_width * lag) * rate
        none = jnp.zeros_like(root)
        lower, upper = ((slope * root, gap * rate) for slope, gap in (self[:2], self[2:4]))
        return Wedge(*lower, *upper, width, none, none)

    @property
    def start_width(self) -> Array:
        return self.lower_gap + self.upper_gap

    @property
    def start(self) -> Gaps:
        return self.lower_gap, self.upper_gap

    @property
    def starts_inside(self) -> Array:
        return (self.lower_gap > 0) & (self.upper_gap > 0)

    @property
    def is_open(self) -> Array:
        """Whether any path can survive. If not, the wedge is an edge case, and need not pay for a series."""
        return self.starts_inside & (self.end_width > 0)

    @property
    def lower_end(self) -> Array:
        return self.mirrored().upper_end

    @property
    def upper_end(self) -> Array:
        """The gap to the upper line at the end.

        If that line sweeps in from afar, the end width minus the lower gap is more accurate than its own gap
        + slope.
        """
        from_afar = self.upper_gap > self.lower_gap + abs(self.lower_slope) + abs(self.end_width)
        by_width = self.end_width - (self.lower_gap + self.lower_slope + self.lower_lack)
        return jnp.where(from_afar, by_width, self.upper_gap + self.upper_slope + self.upper_lack)

    @property
    def upper_lead(self) -> Array:
        """|slope| - gap: by how much the upper line's movement exceeds its distance from the start."""
        return jnp.where(self.upper_slope < 0, -self.upper_end, self.upper_slope - self.upper_gap)

    @property
    def gamma(self) -> Array:
        """γ = α + β, a quarter of start width times end width. It decides how fast each series converges."""
        return self.start_width * self.end_width / 4


def far_away(like: Array) -> float:
    """The gap that stands in for an absent line. Its square is just short of overflow."""
    return 2.0 ** (jnp.finfo(like.dtype).maxexp // 2 - 4)


def bridge_gaps(
    a1: Array, b1: Array, a2: Array, b2: Array, t: Array, x: Array, x0: Array, sigma: Array
) -> tuple[Gaps, Gaps]:
    """The gaps to both lines at the start and at the end of a bridge, with time scaled to 1.

    For t = inf the slopes take the place of the gaps at the end.
    """
    forever = t == jnp.inf
    t = jnp.where(forever, 1, t)
    rate = 1 / (sigma * root_of(t))
    far = far_away(t)

    def gaps(a: Array, b: Array, x0: Array, x: Array) -> Gaps:
        absent = b == jnp.inf
        b = jnp.where(absent, 0, b)
        end = jnp.where(forever, a, gap_at(t, (a, jnp.zeros_like(a)), (b, x)))
        first, last = (once(jnp.where(absent, far, at_most(gap * rate, far))) for gap in (b + x0, end))
        return first, last

    lower, upper = gaps(a1, b1, x0, x), gaps(a2, b2, -x0, -x)
    return (lower[0], upper[0]), (lower[1], upper[1])


def free_position(t: Array, x: Array, x0: Array, sigma: Array, drift: Array) -> Scaled:
    """The density of X(t) at x, without any lines."""
    rate = 1 / (sigma * jnp.sqrt(t))
    beyond_mean = gap_at(t, (-drift, jnp.zeros_like(drift)), (x, -x0))
    return Scaled(log_normal_density(beyond_mean * rate), rate)


def root_of_time(lines: Lines) -> Array:
    """√t, with a finite substitute where t = inf.

    The substitute is the root of a time so late that the lines have met or each formula has reached its
    limit.
    """
    a1, b1, a2, b2, _ = lax.stop_gradient(lines)
    info = jnp.finfo(a1.dtype)

    def settled(a: Array, b: Array) -> Array:
        """The square root of a time after which a line's remaining exits are below rounding.

        Exits through a sloping line die out exponentially, but those through a level one like b/√t.
        """
        slowness = 1 / abs(a)
        sloping = jnp.maximum(64 * slowness, 8 * jnp.sqrt(abs(b)) * jnp.sqrt(slowness))
        return jnp.where(b == jnp.inf, 0, jnp.where(a == 0, b * float(64 / info.eps), sloping))

    late = at_most(jnp.maximum(settled(a1, b1), settled(a2, b2)), float(info.max * info.eps))
    forever = lines.t == jnp.inf
    root = jnp.sqrt(jnp.where(forever, 4 * lax.stop_gradient(lines).meeting_time, lines.t))
    return jnp.where(forever, at_least(jnp.minimum(late, root), float(info.tiny / info.eps)), root)


def rewind(wedge: Wedge, gamma: float) -> tuple[Wedge, Array]:
    """The wedge cut off at the time when its γ fell to `gamma`, and that time as a fraction of the whole.

    A wedge whose γ is still at least `gamma` is returned as it is, with the fraction 1.
    """
    width = wedge.start_width
    late = wedge.gamma < gamma
    # The width and the root may be tiny, and JAX's derivative of a quotient squares the divisor. So only
    # `in_units_of` divides by them.
    new_width = root_of(jnp.where(late, width * (width - wedge.end_width) + 4 * gamma, 1))
    root = jnp.where(late, width / new_width, 1)
    scaled = (
        wedge.lower_slope * root,
        in_units_of(root, wedge.lower_gap),
        wedge.upper_slope * root,
        in_units_of(root, wedge.upper_gap),
    )
    end_width = jnp.where(late, 4 * gamma / new_width, wedge.end_width)
    lacks = (jnp.where(late, 0, x) for x in (wedge.lower_lack, wedge.upper_lack))
    return Wedge(*map(once, (*scaled, end_width)), *lacks), root**2


@jax.jit
def scale(lines: Lines) -> Wedge:
    """The lines as a `Wedge`, with their time scaled to 1."""
    return scale_by(root_of_time(lines), lines)


@jax.jit
def scale_finite(lines: Lines) -> Wedge:
    """Lines with t < inf as a `Wedge`, at half the cost of `scale`."""
    return scale_by(jnp.sqrt(lines.t), lines)


def scale_by(root: Array, lines: Lines) -> Wedge:
    """The lines as a `Wedge`, with the time root² scaled to 1."""
    parts = _scaled(root, lines)
    root = lax.stop_gradient(root)
    a1, b1, a2, b2, t = lax.stop_gradient(lines)
    m1, p1, m2, p2, _ = lax.stop_gradient(parts)

    def lack(a: Array, b: Array, slope: Array, gap: Array) -> Array:
        """The true end gap minus gap + slope; 0 for a stand-in, or if it is not smaller than the gap."""
        missing = line_at(t, a, b) * (1 / root) - (gap + slope)
        return jnp.where((abs(missing) < gap) & (gap < far_away(gap)), missing, 0)

    return Wedge._make([*parts, lack(a1, b1, m1, p1), lack(a2, b2, m2, p2)])


@jax.custom_jvp
def _scaled(root: Array, lines: Lines) -> _Parts:
    """The slopes, the gaps and the end width of a `Wedge`, with finite stand-ins for remote lines."""
    rate = 1 / root
    far = far_away(root)
    steepest = float(jnp.finfo(root.dtype).max) / 256
    slopes = [at_least(at_most(a * root, steepest), -steepest) for a in (lines.a1, lines.a2)]
    gaps = [b * rate for b in (lines.b1, lines.b2)]
    # A gap beyond `far` is cut to `far`, so its slope needs a stand-in too. If the true line passes the start
    # by the end, so does the stand-in. Otherwise the stand-in recedes as fast as the other line moves.
    lower_slope, upper_slope = (
        once(jnp.where(gap >= far, jnp.where(gap < -slope, -2 * far, abs(other)), slope))
        for gap, slope, other in zip(gaps, slopes, slopes[::-1], strict=True)
    )
    lower_gap, upper_gap = (once(at_most(gap, far)) for gap in gaps)

    width = gap_at(lines.t, (lines.a1, lines.a2), (lines.b1, lines.b2)) * rate
    summed = (lower_slope + upper_slope) + (lower_gap + upper_gap)
    usable = (abs(width) < far) & (lower_gap < far) & (upper_gap < far)
    # Where the true lines have not met but their stand-ins would have, keep the true width.
    stays_open = (width > 0) & (summed <= 0) & (lines.t < jnp.inf)
    width = jnp.where(usable | stays_open, at_most(width, far), summed)
    return lower_slope, lower_gap, upper_slope, upper_gap, once(width)


@_scaled.defjvp
def _scale_rule(primals: tuple[Array, Lines], tangents: tuple[Array, Lines]) -> tuple[_Parts, _Parts]:
    """The scaled parts, and their tangents as those of a·root and b/root. A stand-in has none."""
    root, _ = primals
    root_change, change = tangents
    scaled = _scaled(*primals)
    rate = 1 / root
    stretch = root_change * rate

    def of_line(a_change: Array, b_change: Array, slope: Array, gap: Array) -> tuple[Array, Array]:
        """The tangents of a slope and a gap; 0 for a stand-in, whose size would make them overflow."""
        is_real = gap < far_away(gap)
        slope, gap, own_root, own_rate = (jnp.where(is_real, x, 0) for x in (slope, gap, root, rate))
        return a_change * own_root + slope * stretch, b_change * own_rate - gap * stretch

    m1, p1 = of_line(change.a1, change.b1, *scaled[:2])
    m2, p2 = of_line(change.a2, change.b2, *scaled[2:4])
    return scaled, (m1, p1, m2, p2, (m1 + m2) + (p1 + p2))
