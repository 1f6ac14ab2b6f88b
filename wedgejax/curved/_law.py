"""`Law`, the result of `solve`. Its methods check their arguments and then answer element by element."""

import functools
import math
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import (
    Numbers,
    Real,
    Side,
    broadcast_shape,
    cast_floats,
    check_flag,
    check_key,
    check_shape,
    check_side_name,
    first_where,
    is_hidden,
    promote,
    require_order,
)
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._jax.switches import with_breaks
from wedgejax._jax.types import any_traced
from wedgejax._numerics.floats import spoilt
from wedgejax._questions.sampling import Exit
from wedgejax.curved import _discount, _logs, _position, _times
from wedgejax.curved._inputs import Curve, require_within
from wedgejax.curved._loops import ANY_LAW, in_blocks, per_law
from wedgejax.curved._panels import Panel, is_late
from wedgejax.curved._process import Curves, Setting, Shared, Solution

_SIDES = {"lower": 0, "upper": 1, None: _times.BOTH}
_RECORDS = {"setting": Setting, "panels": Panel, "curves": Curves, "shared": Shared}


def _in_rows(solution: Solution) -> Solution:
    """The solution with its batch axes flattened into one."""
    return jax.tree.map(lambda x: x.reshape(solution.error.size, *x.shape[solution.error.ndim :]), solution)


def _trials(solution: Solution) -> tuple[int, ...]:
    """The batch axes that an array of drifts adds."""
    return () if solution.shared is None else solution.shared.drifts.shape[solution.error.ndim :]


def _own_rows(solution: Solution, rows: Any) -> Any:
    """For the rows of a `Law`, which count its trials, those of the solution."""
    return rows // max(math.prod(_trials(solution)), 1)


def _drifts(solution: Solution, rows: Numbers) -> Array:
    """The drift of each row's trial. It is NaN for the row -1, and 0 if the solution is not shared."""
    if solution.shared is None:
        return jnp.zeros((), solution.error.dtype)
    return jnp.append(solution.shared.drifts, jnp.nan)[rows]


@hurried_jit
def _latest(t: Numbers, ends: Array) -> Array:
    """The latest time that a question is about, within the panels."""
    latest = jnp.nanmax(t.astype(ends.dtype), initial=0)
    return lax.stop_gradient(jnp.minimum(latest, jnp.nanmax(ends, initial=0)))


def _unless(is_bad: Array, x: Array) -> Array:
    """x, replaced where the input is bad: by NaN, or by 0 if x is an integer such as the side of a draw."""
    return spoilt(is_bad, x) if x.dtype.kind == "f" else jnp.where(is_bad, 0, x)


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _answers(
    question: Callable[..., Any],
    solution: Solution,
    rows: Numbers,
    arguments: dict[str, Any],
    common: dict[str, Any],
) -> Any:
    """The answer for each element; NaN where the law or an argument is bad. `common` ones are shared."""
    solution, arguments = _in_rows(solution), cast_floats(arguments, solution.error.dtype)
    if question is _logs.log_exit_density and solution.shared is None:
        question = functools.partial(question, found=_logs.ratios(solution))

    def answer(row: Array, drift: Array, *values: Array) -> Any:
        named, own = dict(zip(arguments, values, strict=True)), solution
        is_bad = functools.reduce(
            jnp.logical_or, map(jnp.isnan, (drift, *values)), (row < 0) | solution.is_refused[row]
        )
        if solution.shared is not None:
            own = solution._replace(shared=solution.shared._replace(drifts=jnp.nan_to_num(drift)))
        if "t" in named:
            is_bad |= is_late(named["t"], solution.setting.horizon[row])
        if "side" in named and named["side"].dtype.kind == "f":
            named["side"] = (named["side"] == 1).astype(np.int32)
        return jax.tree.map(functools.partial(_unless, is_bad), question(own, row, **named, **common))

    def as_curve(row: Array, drift: Array, *values: Array) -> Any:
        """The answer with only true breaks in its trace, as it may be a target of `invert`."""
        t = values[[*arguments].index("t")]
        return with_breaks(answer, t, solution.panels.breaks[row])(row, drift, *values)

    # With a constant row, all the trials of one problem read the same arrays.
    is_single = solution.shared is not None and solution.error.size == 1
    elements = jnp.int32(0) if is_single else jnp.asarray(_own_rows(solution, rows)), _drifts(solution, rows)
    of_one = as_curve if question in (_times.survival, _times.exit_probability) else answer
    answers = functools.partial(in_blocks, of_one, *elements, *arguments.values())
    # A position takes much memory for each law, so `vmap` should not take all its laws at once.
    return per_law(False, answers) if question in (_position.density, _position.probability) else answers()


@jax.tree_util.register_pytree_node_class
class Law:
    """The law of the exit time, the side and the surviving paths, as `solve` returns it.

    Its methods are the wedge's questions without the lines. Their arguments broadcast with each other, and
    with the batch axes that `jax.vmap` or an array of drifts gives a law. A time may be up to the horizon.
    `laws[condition]` indexes the batch as it would an array, and shares the laws that it repeats. A law is
    a pytree, but `vmap` cannot map over repeated laws: map over their index instead.

    Examples:
        Two conditions, and three trials:

        >>> law = lambda drift: wedgejax.curved.solve(-1, 1, 3.0, drift=drift, leak=1)
        >>> laws = jax.vmap(law)(jnp.array([0.0, 2.0]))
        >>> print(laws[jnp.array([0, 1, 1])].exit_density([0.4, 0.4, 0.9], side=[1, 1, 0]).round(4))
        [0.3204 1.4057 0.0037]
    """

    _solution: Solution
    _rows: Numbers | None  # None until indexed. Then each element's row in the flat batch, or -1
    _axes: int | None = None

    def __init__(self) -> None:
        raise TypeError("A Law cannot be made directly. Call wedgejax.curved.solve")

    @classmethod
    def _of(cls, solution: Solution, rows: Numbers | None = None) -> Self:
        law = object.__new__(cls)
        law._solution, law._rows = solution, rows
        return law

    def _all_rows(self) -> Numbers:
        if self._rows is not None:
            return self._rows
        return np.arange(math.prod(self.shape), dtype=np.int32).reshape(self.shape)

    def _for_each(self, x: Array) -> Array:
        """One of the solution's arrays, with the batch axes that indexing has given this law."""
        trials = _trials(self._solution)
        if self._rows is None:
            return jnp.broadcast_to(x.reshape(x.shape + (1,) * len(trials)), self.shape) if trials else x
        flat = jnp.reshape(x, (-1, *x.shape[self._solution.error.ndim :]))
        return flat.at[_own_rows(self._solution, self._rows)].get(mode="fill", wrap_negative_indices=False)

    def tree_flatten(self) -> tuple[tuple[Solution, Numbers | None], int | None]:
        """The solution and the rows, and the number of the rows' axes.

        If indexing has not enlarged the batch, its laws are copied, so that `vmap` can map over them.
        """
        if not isinstance(self._rows, Numbers):
            return (self._solution, self._rows), self._axes
        if self._rows.size <= self._solution.error.size and not _trials(self._solution):
            return (jax.tree.map(self._for_each, self._solution), None), None
        return (_in_rows(self._solution), self._rows), self._rows.ndim

    @classmethod
    def tree_unflatten(cls, axes: int | None, children: tuple[Solution, Any]) -> Self:
        solution, rows = children
        if axes is None or not (isinstance(rows, Numbers) and isinstance(solution.error, Numbers)):
            law = cls._of(solution, rows)
            law._axes = axes  # JAX may put other objects in the place of the arrays, and flatten them again
            return law
        if rows.ndim < axes:
            raise ValueError(
                "vmap cannot map over laws that indexing has repeated. Map over the index instead"
            )
        if rows.ndim > axes:  # they come out of `vmap`, with a batch of laws for each of its elements
            firsts = np.arange(0, solution.error.size, solution.error.shape[-1], dtype=np.int32)
            firsts *= math.prod(_trials(solution))
            rows = jnp.where(rows < 0, -1, rows + firsts.reshape(*solution.error.shape[:-1], *[1] * axes))
        return cls._of(solution, rows)

    def __getstate__(self) -> dict[str, Any]:
        """Plain arrays by name, so that a pickle does not depend on the private classes."""
        (solution, rows), _ = self.tree_flatten()
        state = {name: x._asdict() if name in _RECORDS and x else x for name, x in solution._asdict().items()}
        return state | {"rows": rows}

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore a pickle. One from release 0.4.0 uses all its panels, and has no tail."""
        *batch, room = state["panels"]["start"].shape
        fields: dict[str, Any] = {"used": np.full(batch, room, np.int32), "has_tail": None} | state
        self._rows = fields.pop("rows", None)
        self._solution = Solution(
            **fields | {name: kind(**state[name]) for name, kind in _RECORDS.items() if state.get(name)}
        )

    def __repr__(self) -> str:
        return f"Law(horizon={self.horizon}, error={self.error})"

    def __getitem__(self, index: Any) -> Self:
        rows = self._all_rows()
        if isinstance(rows, Array) or any_traced(index):
            return self._of(self._solution, jnp.asarray(rows).at[index].get(mode="fill", fill_value=-1))
        return self._of(self._solution, np.asarray(rows[jax.device_get(index)]))

    @property
    def shape(self) -> tuple[int, ...]:
        """The batch axes: none for a single law."""
        return (
            self._solution.error.shape + _trials(self._solution) if self._rows is None else self._rows.shape
        )

    @property
    def horizon(self) -> Array:
        """The `t` of `solve`."""
        return self._for_each(self._solution.setting.horizon)

    @property
    def error(self) -> Array:
        """An estimate of the largest absolute error of any probability; NaN for bad input that was traced."""
        error, shared = self._for_each(self._solution.error), self._solution.shared
        if shared is None:
            return error
        return spoilt(jnp.isnan(_drifts(self._solution, self._all_rows())), error)

    @shielded
    def _ask(
        self,
        question: Callable[..., Any],
        fixed: dict[str, Any] | None = None,
        rate_curve: Any = None,
        **given: Any,
    ) -> Any:
        """The answers, once the `given` arguments have been checked. The `fixed` ones need no check."""
        fixed = dict(fixed or {})
        if "side" in given and check_side_name(given["side"]):
            fixed["side"] = np.array(_SIDES[given.pop("side")], np.int32)
        arrays, _ = promote(given)
        broadcast_shape({"the law": self.shape} | {name: x.shape for name, x in arrays.items()})
        require_order(arrays)
        if "t" in arrays:
            self._require_within_horizon(arrays["t"])
        common = {}
        if rate_curve is not None:
            common["discount"] = _discount.of(rate_curve, _latest(arrays["t"], self._solution.panels.end))
        return _answers(question, self._solution, self._all_rows(), arrays | fixed, common)

    def _require_within_horizon(self, t: Numbers, name: str = "t") -> None:
        horizons, rows = self._solution.setting.horizon, self._all_rows()
        if not any(map(is_hidden, (t, horizons, rows))):
            horizon = jax.device_get(horizons).ravel()[_own_rows(self._solution, jax.device_get(rows))]
            require_within(t, np.asarray(horizon), name, "the law", "solve")

    def _or_horizon(self, t: Real | None) -> Real:
        return self.horizon if t is None else t

    def survival(self, t: Real | None = None) -> Array:
        r"""$P(\tau > t)$. By default `t` is the horizon, as in `exit_probability` and `mean_exit_time`."""
        return self._ask(_times.survival, t=self._or_horizon(t))

    def exit_probability(
        self, t: Real | None = None, *, side: Side | None = None, after: Real | None = None
    ) -> Array:
        r"""$P(\tau \le t)$, through `side` and later than `after` if they are given."""
        t = self._or_horizon(t)
        if after is None:
            return self._ask(_times.exit_probability, t=t, side=side)
        return self._ask(_times.exit_probability, t=t, side=side, after=after)

    def exit_density(self, t: Real, *, side: Side | None = None) -> Array:
        """The derivative of `exit_probability` in `t`."""
        return self._ask(_times.exit_density, t=t, side=side)

    def log_exit_density(self, t: Real, *, side: Side | None = None) -> Array:
        """The log of `exit_density`, which stays accurate for early exits however rare they are.

        It is -inf, with a derivative of 0, where the density is not known: once the paths that are left are
        fewer than `error`. It solves the equation a second time.
        """
        return self._ask(_logs.log_exit_density, t=t, side=side)

    def position_density(self, t: Real, x: Real) -> Array:
        r"""The density of $X(t)$ at `x`, on the paths with $\tau > t$."""
        return self._ask(_position.density, t=t, x=x)

    def position_probability(self, t: Real, low: Real, high: Real) -> Array:
        r"""$P(\tau > t$ and $\text{low} < X(t) \le \text{high})$. The limits may be infinite."""
        return self._ask(_position.probability, t=t, low=low, high=high)

    def exit_quantile(self, p: Real, *, side: Side | None = None, conditional: bool = False) -> Array:
        """The time at which `exit_probability` reaches `p`; inf if it does not by the horizon.

        If `conditional`, `p` is a share of the exits through `side` by the horizon. The result is then NaN
        if their probability is below `error`.
        """
        return self._ask(
            _times.quantile, {"conditional": np.array(check_flag("conditional", conditional))}, p=p, side=side
        )

    def mean_exit_time(self, t: Real | None = None, *, side: Side | None = None) -> Array:
        r"""$E[\min(\tau, t)]$. With a `side` it is the mean of $\tau$ given an exit through that side by `t`.

        That mean is NaN if the probability of such an exit is below `error`.
        """
        t = self._or_horizon(t)
        if side is None:
            return self._ask(_times.mean_time, t=t)
        return self._ask(_times.mean_by_side, t=t, side=side)

    def discounted_exit(self, t: Real, rate: Curve, *, side: Side | None = None) -> Array:
        r"""$E[e^{-\text{rate} \cdot \tau};\ \tau \le t]$: the value of 1, paid at an exit by `t`.

        `rate` may be a function of time: the short rate, whose integral then takes the place of the product.
        The law's horizon must then be finite. A start outside is an exit at once, which is paid in full.
        A negative rate magnifies the error. The result is NaN if that exceeds 1e-3 (float32: 1e-2).
        """
        if callable(rate):
            horizons = self._solution.setting.horizon
            if not is_hidden(horizons) and first_where(lambda x: x == np.inf, horizons):
                raise ValueError("rate must be a number if the law's horizon is inf. Give solve a finite t")
            return self._ask(_discount.discounted_exit, rate_curve=rate, t=t, side=side)
        return self._ask(_times.discounted_exit, t=t, rate=rate, side=side)

    @shielded
    def sample_exit(self, key: Array, *, shape: int | tuple[int, ...] | None = None) -> Exit:
        """Draws of `(time, side)`, with `(inf, 0)` for a path that is still inside at the horizon."""
        shape = check_shape(shape, self.shape)
        for_time, for_side = 1 - jax.random.uniform(check_key(key), (2, *shape), self._solution.error.dtype)
        return Exit(*self._ask(_times.draw, {"for_time": for_time, "for_side": for_side}))
