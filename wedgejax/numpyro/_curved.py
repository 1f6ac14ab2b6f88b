"""Trials whose decision follows a law from `wedgejax.curved`."""

from math import inf
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.distributions import constraints

from wedgejax._arguments import Numbers, Real, Side
from wedgejax._numerics.floats import at_most, slack, spoilt
from wedgejax._questions.sampling import Exit
from wedgejax.curved import Law, _delays
from wedgejax.numpyro._trials import Constraints, Timing, TrialLaw


def _log(x: Array, path: dict[str, Any]) -> Array:
    """log(x) in the trial's float type. At x = 0 it is -inf, with a derivative of 0."""
    x = x.astype(path["horizon"].dtype)
    return jnp.where(x == 0, -inf, jnp.log(jnp.where(x == 0, 1, x)))


class CurvedExit(TrialLaw):
    """`WedgeExit` for a `Law` of `wedgejax.curved`, or for a batch of them such as `laws[condition]`.

    The law's time is measured from the end of the delay. Its horizon must be no earlier than the decision of
    each response, unless `guesses` is given. A path that is still inside at the horizon counts as no
    response.

    A law's error is absolute, not relative, so the likelihood of a very unlikely trial can be mostly
    numerical error. Give a positive `guesses` to put a floor under it.

    Args:
        law: The result of `wedgejax.curved.solve`.
        st: The width of the delay, which is uniform from `non_decision_time` to that plus `st`. The other
            arguments are those of `WedgeExit`.

    Examples:
        >>> from wedgejax.numpyro import CurvedExit
        >>> trials = CurvedExit(wedgejax.curved.solve(-1, 1, 2.0), non_decision_time=0.3)
        >>> print(f"{trials.log_prob([1.3, 1]):.3f}")
        -1.475
    """

    arg_constraints = Constraints().with_optional(st=constraints.nonnegative)
    pytree_data_fields = ("law", *arg_constraints.names)
    _others = ("law",)
    st = None

    def __init__(
        self,
        law: Law,
        *,
        st: Real = 0,
        non_decision_time: Real = 0,
        deadline: Real = inf,
        guesses: Real = 0,
        guess_time: Real | None = None,
        unobserved: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        given = {name: x for name, x in locals().items() if name not in ("self", "law", "__class__")}
        if not isinstance(law, Law):
            raise TypeError(f"law must be a result of wedgejax.curved.solve, not {type(law).__name__}")
        self.law = law
        super().__init__(**given)

    def _parameters(self, **others: Array) -> tuple[dict[str, Any], Timing]:
        return super()._parameters(horizon=self.law.horizon, **others)

    def _log_density(self, path: dict[str, Any], t: Array, side: Side) -> Array:
        horizon = path["horizon"]
        earliest = t - path.get("st", 0)
        is_late = earliest > horizon + slack(t + jnp.asarray(self.non_decision_time, t.dtype))
        if self.guesses is not None:  # a response after the horizon can only be a guess: t < 0 has no density
            t, is_late = jnp.where(is_late, -1, t), jnp.zeros_like(is_late)
        self.law._require_within_horizon(jnp.where(is_late, earliest, 0), "a response, less its delay,")
        if "st" in path:
            density = self.law._ask(_delays.exit_density, time=t, side=side, width=path["st"])
        else:
            density = self.law.exit_density(at_most(t, horizon), side=side)
        return _log(spoilt(is_late, density), path)

    def _left_by(self, path: dict[str, Any], t: Numbers, side: Side | None) -> Array:
        if "st" in path:
            return self.law._ask(_delays.exit_probability, time=t, side=side, width=path["st"])
        return self.law.exit_probability(at_most(jnp.asarray(t), path["horizon"]), side=side)

    def _log_exit(self, path: dict[str, Any], t: Numbers, side: Side) -> Array:
        return _log(self._left_by(path, t, side), path)

    def _log_survival(self, path: dict[str, Any], t: Numbers) -> Array:
        return _log(1 - self._left_by(path, t, None), path)

    def _draw(self, key: Array, path: dict[str, Any], t: Numbers, shape: tuple[int, ...]) -> Exit:
        key, for_delay = jax.random.split(key)
        time, side = self.law.sample_exit(key, shape=shape)
        time = time.astype(path["horizon"].dtype)
        return Exit(time + path.get("st", 0) * jax.random.uniform(for_delay, shape, time.dtype), side)
