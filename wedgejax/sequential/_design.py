"""A trial's bounds, and the chances that it stops at each."""

import dataclasses
import functools
from math import inf
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from wedgejax._arguments import Real, broadcast_shape, is_hidden, promote, require_at_most
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.settings import shielded
from wedgejax._numerics.floats import has_nan, spoilt
from wedgejax.sequential._batches import as_scalar_code
from wedgejax.sequential._inputs import as_fractions
from wedgejax.sequential._recursion import Side, sweep


class Stopping(NamedTuple):
    """The result of `stopping`: for each side, the chance of a stop at each look, along the last axis."""

    lower: Array
    upper: Array


@dataclasses.dataclass(frozen=True, init=False, repr=False, eq=False)
class Design:
    """The bounds of a trial, which stops at the first look with z at or beyond one. It prints as a table.

    It is a pytree. `design` and `optimal` make one, and `Design(fractions, lower, upper)` holds your own.
    That counts as two-sided if `lower` is `-upper`.

    Args:
        fractions: Rising information in any unit, which is divided by the last.
        lower: A z for each look, or one for all; -inf for none.
        upper: The same, with inf for none.
        drift: That at which it has its power, if known.
        inflation: The greatest information over a fixed-size test's, if known.
        binding: False if the lower bounds are only advice to stop for futility, which `analyse` ignores.

    Examples:
        Five tests at the usual two-sided 5% have a far larger error:

        >>> from wedgejax import sequential
        >>> naive = sequential.Design([1, 2, 3, 4, 5], -1.96, 1.96)
        >>> print(f"{sum(sequential.stopping(naive, 0)).sum():.3f}")
        0.142
    """

    fractions: Array
    lower: Array
    upper: Array
    drift: Any
    inflation: Any
    binding: bool

    @shielded
    def __init__(
        self,
        fractions: Real,
        lower: Real,
        upper: Real,
        drift: Real | None = None,
        inflation: Real | None = None,
        binding: bool = True,
    ) -> None:
        given = dict(zip(_ARRAYS, (fractions, lower, upper, drift, inflation), strict=True))
        arrays, _ = promote({name: x for name, x in given.items() if x is not None})
        arrays["fractions"] = as_fractions("fractions", arrays["fractions"])
        shape = broadcast_shape({name: arrays[name].shape for name in ("fractions", "lower", "upper")})
        if shape[-1] != arrays["fractions"].shape[-1]:
            raise ValueError(f"lower and upper must have one z for each of fractions, not {shape[-1]}")
        arrays["lower"] = require_at_most("lower", arrays["lower"], "upper", arrays["upper"])
        with jax.ensure_compile_time_eval():  # constants can then be checked under `jit` too
            bounds = [jnp.broadcast_to(arrays[name], shape) for name in ("fractions", "lower", "upper")]
            known = [jnp.asarray(arrays[name]) if name in arrays else None for name in ("drift", "inflation")]
        _fill(self, bool(binding), *bounds, *known)

    def __repr__(self) -> str:
        leaves = jax.tree.leaves(self)
        is_readable = all(isinstance(x, Array | np.ndarray) and not is_hidden(x) for x in leaves)
        if is_readable and np.ndim(self.upper) == 1:
            return _table(self)
        return f"Design({', '.join(f'{name}={x!r}' for name, x in vars(self).items())})"


_ARRAYS = "fractions", "lower", "upper", "drift", "inflation"


def _fill(design: Design, binding: bool, *arrays: Any) -> Design:
    """The design with these fields, which are set behind the back of the frozen class."""
    vars(design).update(zip(_ARRAYS, arrays, strict=True), binding=binding)
    return design


def unchecked(binding: bool, arrays: Any) -> Design:
    """A `Design` from its five arrays, or from whatever JAX puts in their place."""
    return _fill(object.__new__(Design), binding, *arrays)


jax.tree_util.register_pytree_with_keys(
    Design,
    lambda design: ([(jax.tree_util.GetAttrKey(x), getattr(design, x)) for x in _ARRAYS], design.binding),
    unchecked,
)


def one_design_log_exits(fractions: Array, lower: Array, upper: Array, drift: Array) -> list[Array]:
    """The logs of the chances of a lower stop and of an upper one at each look, for one design and drift."""
    found = sweep(fractions, Side(drift, lower), Side(drift, upper))
    return [found.log_lower, found.log_upper]


@functools.partial(hurried_jit, level=1)
@functools.partial(jnp.vectorize, signature="(k),(k),(k),()->(k),(k)")
def log_exits(*arrays: Array) -> tuple[Array, ...]:
    """The logs of `stopping`, from the fractions, the lower bounds, the upper bounds and the drift."""
    logs = as_scalar_code(one_design_log_exits, [arrays[0].shape] * 2, *arrays)
    is_wrong = has_nan(*arrays)
    return tuple(spoilt(is_wrong, x) for x in logs)


def is_two_sided(lower: Any, upper: Any) -> Any:
    return (lower == -upper).all(-1)


def _table(design: Design) -> str:
    """The text that a design prints as: a title, and a row for each look."""
    from scipy.special import ndtr  # JAX needs SciPy too, but it takes a while to import

    fractions, lower, upper = map(np.asarray, (design.fractions, design.lower, design.upper))
    sides = 2 if is_two_sided(lower, upper) else 1
    has_futility = sides == 1 and np.isfinite(lower[:-1]).any()

    def spent(side: int, lower: np.ndarray, drift: Any) -> np.ndarray:
        """The chance of a stop by each look, below (0) or above (1)."""
        return np.exp(log_exits(fractions, lower, upper, np.asarray(drift, upper.dtype))[side]).cumsum()

    alpha = sides * spent(1, lower if design.binding else np.full_like(lower, -inf), 0)
    columns = {"look": range(len(upper)), "fraction": fractions, "lower": lower, "upper": upper}
    columns |= {"nominal p": sides * ndtr(-upper), "alpha spent": alpha}
    title = f"{'Two' if sides == 2 else 'One'}-sided design with alpha {alpha[-1]:.4g}"
    if design.drift is not None:
        title += f", power {spent(1, lower, design.drift)[-1]:.4g} at drift {design.drift:.4f}"
        if has_futility:
            columns["beta spent"] = spent(0, lower, design.drift)
    if design.inflation is not None:
        title += f", inflation {design.inflation:.4f}"
    if has_futility:
        title += f"; futility is {'binding' if design.binding else 'not binding'}"

    formats = "d", ".4f", ".4f", ".4f", "#.4g", "#.4g", "#.4g"
    with_formats = zip(columns.items(), formats, strict=False)
    cells = [[name, *(format(x, spec) for x in values)] for (name, values), spec in with_formats]
    aligned = [[x.rjust(max(map(len, column))) for x in column] for column in cells]
    return "\n".join([title, *map("  ".join, zip(*aligned, strict=True))])
