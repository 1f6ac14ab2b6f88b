"""Trials that each have a corridor of their own."""

from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints

from wedgejax import piecewise
from wedgejax._arguments import Numbers, Real, Side
from wedgejax._numerics.floats import as_zero, at_most, capped, floored, slack
from wedgejax._numerics.special import log_weighted
from wedgejax._questions.sampling import Exit
from wedgejax.numpyro._trials import Constraints, TrialLaw
from wedgejax.piecewise._quantities.base import Question
from wedgejax.piecewise._quantities.exits import WINDOW, WINDOW_MOMENT
from wedgejax.piecewise._solve import solve

_KNOTS = constraints.independent(constraints.greater_than_eq(-inf), 1)


class _Delay(NamedTuple):
    """The window of decisions that may or may not have given a response by some time, if the delay varies."""

    path: dict[str, Any]  # without `st`
    end: Array  # that time, less the least delay; but finite
    width: Array  # `st`; 1 if that is narrow
    middle: Array
    is_narrow: Array  # whether the law at the middle serves as the mean over the window

    @classmethod
    def of(cls, path: dict[str, Any], t: Numbers) -> "_Delay":
        st = jnp.asarray(path["st"])
        end = at_most(jnp.asarray(t), jnp.asarray(path["times"])[..., -1] + st)
        is_narrow = st <= float(jnp.finfo(st.dtype).eps) ** (1 / 3) * abs(end)
        own = {name: x for name, x in path.items() if name != "st"}
        return cls(own, end, jnp.where(is_narrow, 1, st), jnp.asarray(t) - st / 2, is_narrow)


class CorridorExit(TrialLaw):
    """`WedgeExit` for the boundaries of `wedgejax.piecewise`, with one corridor for each trial.

    The knots lie along the last axis, and their times are measured from the end of the non-decision time. The
    last knot must be no earlier than the decision of each response, unless `guesses` is given. A path that is
    still inside at the last knot counts as no response. The arguments are those of `piecewise.survival` and
    of `WedgeExit`, with its `st`.

    Examples:
        >>> from wedgejax.numpyro import CorridorExit
        >>> law = CorridorExit([0, 0.5, 2], -1, 1, drift=[[0, 0], [1, -1]], non_decision_time=0.3)
        >>> print(law.batch_shape, f"{law.log_prob([1.3, 1])[0]:.3f}")
        (2,) -1.475
    """

    arg_constraints = Constraints(
        times=constraints.real_vector,
        lower=_KNOTS,
        upper=_KNOTS,
        x0=constraints.real,
        drift=constraints.real_vector,
        sigma=constraints.positive,
    ).with_optional(
        segment_sigma=constraints.independent(constraints.positive, 1), st=constraints.nonnegative
    )
    pytree_data_fields = arg_constraints.names
    pytree_aux_fields = ("panels",)
    segment_sigma = st = None

    def __init__(
        self,
        times: Real,
        lower: Real,
        upper: Real,
        *,
        x0: Real = 0,
        drift: Real = 0,
        sigma: Real = 1,
        segment_sigma: Real | None = None,
        panels: int | None = None,
        st: Real = 0,
        non_decision_time: Real = 0,
        deadline: Real = inf,
        guesses: Real = 0,
        guess_time: Real | None = None,
        unobserved: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = {name: x for name, x in locals().items() if name not in ("self", "__class__")}
        self.panels = given.pop("panels")
        super().__init__(**given)

    def _until(self, path: dict[str, Any], t: Numbers) -> dict[str, Any]:
        """The path's arguments with the time t, or that of the last knot if it is earlier."""
        return path | {"t": at_most(jnp.asarray(t), path["times"][..., -1])}

    def _log_density(self, path: dict[str, Any], t: Array, side: Side) -> Array:
        if "st" not in path:
            return self._undelayed_density(path, t, side)
        delay = _Delay.of(path, t)
        log_exits = self._in_window(WINDOW, delay, side)
        # Only the earliest decision that the response allows need lie within the knots.
        is_late = t - path["st"] > jnp.asarray(path["times"])[..., -1]
        at_middle = self._undelayed_density(
            delay.path, jnp.where(delay.is_narrow | is_late, delay.middle, 0), side
        )
        return jnp.where(delay.is_narrow | is_late, at_middle, log_exits - jnp.log(delay.width))

    def _in_window(self, question: Question, delay: "_Delay", side: Side | None) -> Array:
        """The log of the probability of a decision within the window, or of the moment of its time."""
        until = self._until(delay.path, delay.end)
        after = at_most(delay.end - delay.width, until["t"])
        return solve(
            question, True, **until, after=after, side=side, monitoring="continuous", panels=self.panels
        )

    def _decided(self, delay: "_Delay", side: Side | None) -> tuple[Array, Array]:
        """The log probability of a decision within the window, and the share of those that have responded."""
        log_exits, log_moment = (self._in_window(x, delay, side) for x in (WINDOW, WINDOW_MOMENT))
        has_any = ~delay.is_narrow & (log_exits > -inf)
        mean = jnp.exp(jnp.where(has_any, log_moment - log_exits, 0))
        return jnp.where(has_any, log_exits, -inf), capped(floored((delay.end - mean) / delay.width, 0), 1)

    def _undelayed_density(self, path: dict[str, Any], t: Array, side: Side) -> Array:
        # Subtracting the delay from a response time leaves a rounding error of the response time's size,
        # which could move the decision past a knot. So a time within rounding of a knot is moved onto it.
        knots = jnp.asarray(path["times"])
        delay = jnp.asarray(self.non_decision_time, t.dtype)[..., None]
        is_near = abs(t[..., None] - knots) <= slack(knots + delay)
        nearest = jnp.where(is_near, knots, -inf).max(-1)
        t = jnp.where(is_near.any(-1), lax.stop_gradient(nearest) + as_zero(t), t)
        # A response after the last knot can only be a guess: t = 0 has no density.
        if self.guesses is not None:
            t = jnp.where(t > knots[..., -1], 0, t)
        return piecewise.log_exit_density(**path, t=t, side=side, panels=self.panels)

    def _log_exit(self, path: dict[str, Any], t: Numbers, side: Side) -> Array:
        if "st" in path:
            delay = _Delay.of(path, t)
            log_exits, share = self._decided(delay, side)
            before = self._log_exit(
                delay.path, jnp.where(delay.is_narrow, delay.middle, t - path["st"]), side
            )
            return log_weighted((1, before), (share, log_exits))
        return piecewise.log_exit_probability(**self._until(path, t), side=side, panels=self.panels)

    def _log_survival(self, path: dict[str, Any], t: Numbers) -> Array:
        if "st" in path:
            delay = _Delay.of(path, t)
            log_exits, share = self._decided(delay, None)
            after = self._log_survival(delay.path, jnp.where(delay.is_narrow, delay.middle, t))
            return log_weighted((1, after), (1 - share, log_exits))
        return piecewise.log_survival(**self._until(path, t), panels=self.panels)

    def _draw(self, key: Array, path: dict[str, Any], t: Numbers, shape: tuple[int, ...]) -> Exit:
        if "st" in path:
            key, for_delay = jax.random.split(key)
            time, side = self._draw(key, _Delay.of(path, t).path, t, shape)
            return Exit(time + path["st"] * jax.random.uniform(for_delay, shape, time.dtype), side)
        return piecewise.sample_exit(key, **self._until(path, t), shape=shape)
