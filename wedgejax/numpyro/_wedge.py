"""Trials between two straight lines."""

from math import inf
from typing import Any, Self

import jax
from jax import Array
from numpyro.distributions import constraints

from wedgejax._arguments import Numbers, Real, Side, broadcast_shape, check_key, concrete, is_weak, promote
from wedgejax._jax.settings import shielded
from wedgejax._questions.exit import log_exit_density, log_exit_probability
from wedgejax._questions.sampling import Exit, sample_exit
from wedgejax._questions.survival import log_survival
from wedgejax.decision import _law, _model
from wedgejax.numpyro._trials import Constraints, TrialLaw, as_array


class WedgeExit(TrialLaw):
    r"""The law of a trial `(time, side)`, where the time is the exit time $\tau$ plus a non-decision time.

    The pair lies on a last axis of 2. A side of 1 is the upper line, and 0 or -1 is the lower. A trial whose
    time is at or past the deadline is censored, whatever its side, and has the probability
    $P(\tau > \text{deadline} - \text{non-decision time})$. `sample` draws sides of 1 and -1, and gives
    `(inf, 0)` for a path that is censored or never leaves.

    The other arguments are those of `wedgejax.survival`, and the start must lie between the lines. All
    broadcast to the batch shape.

    Args:
        non_decision_time: A delay that is added to every exit time.
        deadline: When a trial is cut off, on the clock that includes the delay.
        guesses: The share of trials that are guesses. A guess takes either side with equal probability, at a
            time that is uniform on [0, `guess_time`].
        guess_time: The latest time of a guess. By default it is the deadline.
        unobserved: `"lower"` or `"upper"` for go/no-go, where an exit on that side counts as no response.
        sv: The standard deviation of the drift across trials, as in `wedgejax.decision`.
        sz: The width of the uniform range of starts, as a share of the distance between the lines.
        st: The width of the uniform range of delays, which begins at `non_decision_time`.
        validate_args: Whether NumPyro checks the parameters, and that values are in the support.

    Examples:
        A response, a time below the non-decision time, and a censored trial:

        >>> from wedgejax.numpyro import WedgeExit
        >>> law = WedgeExit(0, 1, 0, 1, non_decision_time=0.3, deadline=2.3)
        >>> print(law.log_prob([[1.3, 1], [0.2, 1], [2.3, 0]]).round(3))
        [-1.475   -inf -2.226]
    """

    arg_constraints = Constraints(
        a1=constraints.real,
        b1=constraints.greater_than(-inf),  # unlike `real`, this admits inf for an absent line
        a2=constraints.real,
        b2=constraints.greater_than(-inf),
        x0=constraints.real,
        drift=constraints.real,
        sigma=constraints.positive,
    ).with_optional(sv=constraints.nonnegative, sz=constraints.nonnegative, st=constraints.nonnegative)
    pytree_data_fields = arg_constraints.names
    sv = sz = st = None

    def __init__(
        self,
        a1: Real,
        b1: Real,
        a2: Real,
        b2: Real,
        *,
        x0: Real = 0,
        drift: Real = 0,
        sigma: Real = 1,
        non_decision_time: Real = 0,
        deadline: Real = inf,
        sv: Real = 0,
        sz: Real = 0,
        st: Real = 0,
        guesses: Real = 0,
        guess_time: Real | None = None,
        unobserved: str | None = None,
        validate_args: bool | None = None,
    ) -> None:
        super().__init__(**{name: x for name, x in locals().items() if name not in ("self", "__class__")})

    @classmethod
    @shielded
    def decision_model(
        cls,
        v: Real,
        a: Real,
        z: Real = 0.5,
        collapse: Real = 0,
        *,
        sigma: Real = 1,
        non_decision_time: Real = 0,
        deadline: Real = inf,
        sv: Real = 0,
        sz: Real = 0,
        st: Real = 0,
        guesses: Real = 0,
        guess_time: Real | None = None,
        unobserved: str | None = None,
        validate_args: bool | None = None,
    ) -> Self:
        """The drift-diffusion model, with bounds that may collapse linearly.

        At decision time s the lower bound is at `collapse·s` and the upper at `a - collapse·s`. The keyword
        arguments are those of `WedgeExit`.

        Args:
            v: The drift, positive towards the upper bound.
            a: The whole distance between the bounds at the start, as in Stan and HDDM.
            z: The start, as the share of `a` that lies below it, strictly between 0 and 1.
            collapse: The speed at which each bound moves inwards. They meet at `a / (2·collapse)`, and move
                apart if it is negative.

        Examples:
            >>> from wedgejax.numpyro import WedgeExit
            >>> law = WedgeExit.decision_model(v=0.4, a=2.1, z=0.55, non_decision_time=0.3)
            >>> print(f"{law.log_prob([1.1, 1]):.6f}")
            -0.892976
        """
        keywords = {name: x for name, x in locals().items() if name != "cls"}
        with jax.ensure_compile_time_eval():
            given = {name: keywords.pop(name) for name in ("v", "a", "z", "collapse")}
            arrays, _ = promote(given)
            if all(map(is_weak, given.values())):  # stay weakly typed, to take the trials' precision
                arrays = {name: as_array(name, x) for name, x in given.items()}
            broadcast_shape({name: array.shape for name, array in arrays.items()})
            keywords |= _model.as_wedge(arrays)
        return cls(**keywords)

    def validate_args(self, strict: bool = True) -> None:
        super().validate_args(strict)
        b1, b2, x0 = map(concrete, (self.b1, self.b2, self.x0))
        for name, b, sign in (("b1", b1, 1), ("b2", b2, -1)):
            if b is not None and x0 is not None and (b + sign * x0 <= 0).any():
                raise ValueError(f"{name} puts the start on or beyond its line: -b1 < x0 < b2 must hold")

    def _varying(self, path: dict[str, Any], t: Numbers, side: Side | None = None) -> _model.Model | None:
        """The decision model, if anything varies between trials; else None."""
        if path.keys().isdisjoint(_model.VARIABILITIES):
            return None
        codes = side if side is None or isinstance(side, str) else promote({"side": side, "t": t})[0]["side"]
        return _model.from_wedge(_model.with_starts_inside(path), t).facing(codes)

    def _log_density(self, path: dict[str, Any], t: Array, side: Side) -> Array:
        model = self._varying(path, t, side)
        if model is None:
            return log_exit_density(**path, t=t, side=side)
        return _law.log_density(model, True)

    def _log_exit(self, path: dict[str, Any], t: Numbers, side: Side) -> Array:
        model = self._varying(path, t, side)
        if model is None:
            return log_exit_probability(**path, t=t, side=side)
        return _law.log_probability(model, True)

    def _log_survival(self, path: dict[str, Any], t: Numbers) -> Array:
        model = self._varying(path, t)
        return log_survival(**path, t=t) if model is None else _law.log_survival(model)

    def _draw(self, key: Array, path: dict[str, Any], t: Numbers, shape: tuple[int, ...]) -> Exit:
        model = self._varying(path, t)
        if model is None:
            return sample_exit(key, **path, t=t, shape=shape)
        return _law.draw(check_key(key), model, shape)
