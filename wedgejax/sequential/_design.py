"""A trial's bounds."""

import dataclasses
from collections.abc import Sequence
from math import inf
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import (
    Real,
    broadcast_shape,
    is_hidden,
    of_constant,
    promote,
    require,
    require_at_most,
)
from wedgejax._jax.settings import shielded
from wedgejax.sequential import _protocol
from wedgejax.sequential._inputs import as_fractions, check_sides

_MIRROR = 0.01  # a design is two-sided if lower is this close to -upper, as users type in rounded bounds


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Design:
    """The bounds of a trial, which stops at the first look with z at or beyond one. It prints as a table.

    It is a pytree. `design` and `optimal` make one, and `Design(fractions, lower, upper)` holds your own.

    Args:
        fractions: The information at each look, rising and in any unit. It is divided by its last value.
        lower: A z for each look, or one for all; -inf for none.
        upper: The same, with inf for none.
        drift: The drift at which the trial has its planned power, if known.
        inflation: The ratio of the greatest information to that of a fixed-size test, if known.
        binding: False if the lower bounds are only advice to stop for futility, which `analyse` ignores.
        sides: 1 or 2, which decides whether a p-value is doubled. By default it is 2 if `lower` is `-upper`
            to within 0.01.

    Examples:
        Five tests at the usual two-sided 5% have a far larger error:

        >>> from wedgejax import sequential
        >>> naive = sequential.Design([1, 2, 3, 4, 5], -1.96, 1.96)
        >>> print(f"{sum(sequential.stopping(naive, 0)).sum():.3f}")
        0.142
    """

    fractions: Array  # (..., looks): information fractions, which end at 1; any leading axes are a batch
    lower: Array  # (..., looks): z bounds
    upper: Array  # (..., looks): z bounds
    drift: Any  # (...), or None
    inflation: Any  # (...), or None
    binding: bool
    _sides = None  # overridden on the instance if `sides` was given

    @shielded
    def __init__(
        self,
        fractions: Real,
        lower: Real,
        upper: Real,
        drift: Real | None = None,
        inflation: Real | None = None,
        binding: bool = True,
        sides: int | None = None,
    ) -> None:
        if sides is not None:
            check_sides(sides)
        given = dict(zip(_ARRAYS, (fractions, lower, upper, drift, inflation), strict=True))
        arrays, _ = promote({name: x for name, x in given.items() if x is not None})
        arrays["fractions"] = as_fractions("fractions", arrays["fractions"])
        shape = broadcast_shape({name: arrays[name].shape for name in ("fractions", "lower", "upper")})
        if shape[-1] != arrays["fractions"].shape[-1]:
            raise ValueError(
                f"lower and upper must have one z for each look in fractions, but have {shape[-1]} for a"
                " single look. Give fractions the information at every look"
            )
        arrays["lower"] = require_at_most("lower", arrays["lower"], "upper", arrays["upper"])
        with jax.ensure_compile_time_eval():  # constants can then be checked under `jit` too
            bounds = [jnp.broadcast_to(arrays[name], shape) for name in ("fractions", "lower", "upper")]
            known = [jnp.asarray(arrays[name]) if name in arrays else None for name in ("drift", "inflation")]
        _fill(self, (bool(binding), None if sides is None else int(sides)), *bounds, *known)

    @property
    def sides(self) -> Any:
        """1 or 2. If `sides` was not given and the bounds are traced or a batch, it is an array."""
        flags = is_two_sided(self)
        return jnp.where(flags, 2, 1) if is_hidden(flags) or flags.ndim else 1 + int(flags)

    @shielded
    def table(self, information: Real | None = None) -> dict[str, Any]:
        """The printed columns as a dictionary of arrays, which `pandas.DataFrame` takes.

        Args:
            information: The greatest information, such as a quarter of the events of a survival trial with
                equal arms. It adds the columns `information`, `lower effect` and `upper effect`, in which the
                bounds are estimates of the effect.

        Examples:
            >>> columns = wedgejax.sequential.design(2).table(information=100)
            >>> print(columns["information"], columns["upper effect"].round(3))
            [ 50. 100.] [0.419 0.197]
        """
        fractions, lower, upper, *greatest = with_values(
            self, **{} if information is None else {"information": information}
        )
        return _protocol.columns(self._terms(), fractions, lower, upper, *greatest)

    def _terms(self) -> _protocol.Terms:
        arrays = self.fractions, self.lower, self.upper, self.drift, self.inflation
        return _protocol.Terms(*arrays, self.binding, self.sides, self._sides == 2)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        is_readable = all(isinstance(x, Array | np.ndarray) and not is_hidden(x) for x in leaves)
        if is_readable and np.ndim(self.upper) == 1:
            return _protocol.text(self._terms(), self.table())
        return f"Design({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


_ARRAYS = "fractions", "lower", "upper", "drift", "inflation"


def _fill(design: Design, options: tuple[bool, int | None], *arrays: Any) -> Design:
    """The design with these fields set, through `vars` because the dataclass is frozen."""
    vars(design).update(zip(_ARRAYS, arrays, strict=True), binding=options[0])
    if options[1] is not None:
        vars(design)["_sides"] = options[1]
    return design


def unchecked(options: tuple[bool, int | None], arrays: Any) -> Design:
    """A `Design` from `binding` and `sides`, and its five arrays or whatever JAX puts in their place."""
    return _fill(object.__new__(Design), options, *arrays)


jax.tree_util.register_pytree_with_keys(
    Design,
    lambda design: (
        [(jax.tree_util.GetAttrKey(x), getattr(design, x)) for x in _ARRAYS],
        (design.binding, design._sides),
    ),
    unchecked,
)


def is_two_sided(design: Design) -> Any:
    """Whether the design is two-sided: one flag, or one for each design of a batch."""

    def is_mirror(lower: Any, upper: Any) -> Any:
        return ((lower <= 1.001 * _MIRROR - upper) & (lower >= -1.001 * _MIRROR - upper)).all(-1)

    if design._sides is not None:
        return np.array(design._sides == 2)
    bounds = design.lower, design.upper
    return is_mirror(*bounds) if any(map(is_hidden, bounds)) else of_constant(is_mirror, *bounds)


def with_values(design: Design, may_be_infinite: Sequence[str] = (), /, **values: Any) -> list[Any]:
    """The design's fractions, lower and upper bounds, and then the checked `values`, all in one dtype."""
    if not isinstance(design, Design):
        raise TypeError(f"design must be a sequential.Design, not {type(design).__name__}")
    own = {name: getattr(design, name) for name in ("fractions", "lower", "upper")}
    arrays, _ = promote(own | values)
    broadcast_shape({"design": arrays["upper"].shape[:-1]} | {name: arrays[name].shape for name in values})
    for name in values.keys() - may_be_infinite:
        arrays[name] = require(name, arrays[name], "finite", lambda x: abs(x) == inf)
    return [arrays[name] for name in own | values]
