"""Trials that each have a corridor of their own."""

from math import inf
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from numpyro.distributions import constraints

from wedgejax import piecewise
from wedgejax._arguments import Numbers, Real, Side
from wedgejax._numerics.floats import as_zero, at_most, slack
from wedgejax._questions.sampling import Exit
from wedgejax.numpyro._trials import Constraints, TrialLaw

_KNOTS = constraints.independent(constraints.greater_than_eq(-inf), 1)


class CorridorExit(TrialLaw):
    """`WedgeExit` for the boundaries of `wedgejax.piecewise`, with one corridor for each trial.

    The knots lie along the last axis, and their times are measured from the end of the non-decision time. The
    last knot must be no earlier than the decision of each response, unless `guesses` is given. A path that is
    still inside at the last knot counts as no response. The arguments are those of `piecewise.survival` and
    of `WedgeExit`.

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
    ).with_optional(segment_sigma=constraints.independent(constraints.positive, 1))
    pytree_data_fields = arg_constraints.names
    pytree_aux_fields = ("panels",)
    segment_sigma = None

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
        return piecewise.log_exit_probability(**self._until(path, t), side=side, panels=self.panels)

    def _log_survival(self, path: dict[str, Any], t: Numbers) -> Array:
        return piecewise.log_survival(**self._until(path, t), panels=self.panels)

    def _draw(self, key: Array, path: dict[str, Any], t: Numbers, shape: tuple[int, ...]) -> Exit:
        return piecewise.sample_exit(key, **self._until(path, t), shape=shape)
