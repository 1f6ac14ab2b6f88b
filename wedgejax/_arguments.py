"""Promote and check what a user passes, once, before any computation."""

import operator
import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Literal, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from wedgejax._jax.types import is_on_host, is_traced, outside_any_trace, unsplit
from wedgejax._numerics.floats import spoilt

if TYPE_CHECKING:
    Real = ArrayLike | Sequence[Any]
    Side = Literal["upper", "lower"] | Real
else:
    # At run time these are empty classes, so that `help` prints their names and not each whole union.
    # Python 3.11 has no `type` statement to do this.
    Real, Side = (type(name, (), {"__module__": "builtins"}) for name in ("Real", "Side"))
Numbers = np.ndarray | Array

_Result = TypeVar("_Result")

# A large array is first searched for a wrong sign in a sample of about this many elements. Such a mistake is
# seldom confined to a few of them.
_SAMPLE = 2**14
_PROBABILITY = ("in [0, 1]", lambda x: (x < 0) | (x > 1))
_NOT_NEGATIVE = ("finite and at least 0", lambda x: (x < 0) | (x == np.inf))
# For each argument with a domain: what it must be, and a test for the elements that are not.
_DOMAINS: dict[str, tuple[str, Callable[[Any], Any]]] = {
    "sigma": ("positive", lambda x: x <= 0),
    "segment_sigma": ("positive and finite", lambda x: (x <= 0) | (x == np.inf)),
    "rate": ("finite", lambda x: abs(x) == np.inf),
    **dict.fromkeys(("sv", "sz", "st", "non_decision_time"), _NOT_NEGATIVE),
    "p": _PROBABILITY,
    "level": _PROBABILITY,
    # `promote` refuses a `_PROBABILITY` that would round to 0 or 1. Such rounding is harmless in the share of
    # trials that are guesses, so that has an entry of its own with the same range.
    "guesses": ("in [0, 1]", lambda x: (x < 0) | (x > 1)),
    "target": _PROBABILITY,
    "side": ("1 or True (upper), or 0, -1 or False (lower)", lambda x: (abs(x) != 1) & (abs(x) > 0)),
}
# For each NumPy kind that is not a real number: what to call it in an error, and what to advise.
_NOT_NUMBERS = {
    "c": ("complex", ". Take .real if the imaginary part is not needed"),
    "U": ("text", ". Convert it, as with float(...) or .astype(float)"),
    "m": ("a duration", '. Choose its unit by dividing, as by np.timedelta64(1, "s")'),
    "M": ("a date", '. Subtract the start, and choose a unit by dividing, as by np.timedelta64(1, "D")'),
    "O": ("objects", ". Convert them, as with .astype(float); a duration needs a unit"),
}


def as_real(name: str, value: Any) -> Numbers:
    """An array of real numbers. Python numbers stay in NumPy, where they can be checked even under `jit`."""
    if type(value) is float or type(value) is int:
        return np.array(value, float)
    if isinstance(value, Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
        raise TypeError(f"{name} must be a real number or an array of them, not a random key")
    array = value if type(value) is np.ndarray or isinstance(value, Array) else _as_array(name, value)
    if array.dtype.kind in "fiub" or jnp.issubdtype(array.dtype, np.floating):
        return array
    if name == "side" and array.dtype.kind in "UOST":
        return _side_codes(np.asarray(array))
    kind, advice = _NOT_NUMBERS.get(array.dtype.kind, (type(value).__name__, ""))
    raise TypeError(f"{name} must be a real number or an array of them, not {kind}{advice}")


def _as_array(name: str, value: Any) -> Numbers:
    """The value as an array, with NaN for the masked elements of a NumPy masked array."""

    def unmasked(x: Any) -> Any:
        is_masked = isinstance(x, np.ma.MaskedArray) and x.dtype.kind in "fiub"
        return np.ma.filled(x if x.dtype.kind == "f" else x.astype(float), np.nan) if is_masked else x

    try:
        value = jax.tree.map(unmasked, value)
        return jnp.asarray(value) if any(map(is_traced, jax.tree.leaves(value))) else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a real number or an array of them: {error}") from None


def _side_codes(names: np.ndarray) -> np.ndarray:
    """True for each "upper", and False for each "lower"."""
    is_upper, is_lower = (names.astype(str) == name for name in ("upper", "lower"))
    if not (is_known := is_upper | is_lower).all():
        raise ValueError(
            f'side must hold only "upper" and "lower", or only codes, not {names[~is_known].tolist()[0]!r}'
        )
    return is_upper


def is_hidden(value: Numbers) -> bool:
    """Whether the value cannot be read: it is traced, or held in part by another process."""
    if isinstance(value, np.ndarray):
        return False
    return is_traced(value) or (isinstance(value, Array) and not value.is_fully_addressable)


def forever(dtype: np.dtype) -> Any:
    """A time of inf that can be told while a program is traced. It is a NumPy scalar, which is hashable."""
    return dtype.type(np.inf)


def is_forever(t: Any) -> bool:
    """Whether t comes from `forever`. It is False for an array, whatever that holds."""
    return isinstance(t, np.floating) and bool(t == np.inf)


def concrete(value: Numbers) -> np.ndarray | None:
    """The value as a NumPy array, or None if it is traced or does not lie on one CPU."""
    return np.asarray(value) if is_on_host(value) else None


def of_constant(function: Callable[..., _Result], *arrays: Numbers) -> _Result:
    """function(*arrays), computed at once even under `jit`. No array may satisfy `is_hidden`.

    If all the arrays are on the host, NumPy computes it, which compiles nothing. Otherwise JAX does, so that
    an array on an accelerator stays there.
    """
    if all(map(is_on_host, arrays)):
        return function(*map(np.asarray, arrays))
    with outside_any_trace():
        return function(*arrays)


def first_where(test: Callable[..., Any], *arrays: Numbers) -> list[Any] | None:
    """Each array's element at the first place where test(*arrays) holds, or None if it holds nowhere.

    The arrays must broadcast together.
    """

    def search(*arrays: Numbers) -> list[Any] | None:
        holds = test(*arrays)
        if isinstance(holds, Array):  # then only a flag and those elements leave the device
            return jax.device_get(_elements_at_first(holds, *arrays)) if jax.device_get(holds.any()) else None
        return [np.broadcast_to(x, holds.shape)[holds].flat[0] for x in arrays] if holds.any() else None

    return of_constant(search, *arrays)


@jax.jit
def _elements_at_first(holds: Array, *arrays: Array) -> list[Array]:
    holds, *whole = jnp.broadcast_arrays(holds, *arrays)
    return [unsplit(x).ravel()[_first_true(holds)] for x in whole]


@jax.jit
def _first_true(flags: Array) -> Array:
    """The flat index of the first flag that is true."""
    return unsplit(flags).argmax()


def place_of_first(flags: Numbers) -> str:
    """A phrase such as " at index 3" for the first flag that is true; empty if `flags` is a single one."""
    first = of_constant(lambda x: _first_true(x) if isinstance(x, Array) else x.argmax(), flags)
    index = tuple(map(int, np.unravel_index(jax.device_get(first), flags.shape)))
    return f" at index {index[0] if len(index) == 1 else index}" if index else ""


def holds_anywhere(flags: Numbers) -> bool | None:
    """Whether any flag is true; None if the flags cannot be read (see `is_hidden`)."""
    return None if is_hidden(flags) else first_where(lambda x: x, flags) is not None


def require(name: str, value: Numbers, what: str, is_wrong: Callable[[Any], Any]) -> Numbers:
    """`value`, after a check that no element `is_wrong`. The error says that `name` must be `what`.

    A value that cannot be read, such as a traced one, raises no error. Its wrong elements become NaN instead.
    """
    if is_hidden(value):
        checked = spoilt(is_wrong(value), value)
        # `spoilt` multiplies the valid elements by 1, and on a CPU that flushes a subnormal number to 0. A
        # quantile's p may be subnormal, so its valid elements bypass the product.
        return jnp.where(is_wrong(value), checked, value) if name == "p" else checked
    if wrong := first_where(is_wrong, value):
        place = place_of_first(of_constant(is_wrong, value))
        raise ValueError(f"{name} must be {what}, not {wrong[0]}{place}")
    return value


def rounded(name: str, value: Numbers, dtype: np.dtype) -> Numbers:
    """A probability cast to `dtype`. One strictly between 0 and 1 that would become 0 or 1 is refused."""

    def is_lost(x: Any) -> Any:  # XLA treats subnormal numbers as 0 on a CPU
        return (x > 0) & (x < jnp.finfo(dtype).tiny) | (x < 1) & (_cast(x, dtype) == 1)

    advice = " (float64 allows values closer to both)" if dtype.itemsize < 8 else ""
    what = f"far enough from 0 and 1 for {dtype.name} to tell it from them{advice}"
    is_kept_as_it_is = (is_traced(value) or name == "p") and value.dtype == dtype
    if value.dtype.kind == "f" and not is_kept_as_it_is:
        value = require(name, value, what, is_lost)
    return _cast(value, dtype)


def promote(values: Mapping[str, Any]) -> tuple[dict[str, Numbers], np.dtype]:
    """The values in one floating type and within their domains, and the type that a result should have.

    Half precision is computed in float32.
    """
    arrays = {name: as_real(name, value) for name, value in values.items()}
    floats = {
        jax.dtypes.canonicalize_dtype(array.dtype)
        for name, array in arrays.items()
        if not is_weak(values[name]) and name != "side" and jnp.issubdtype(array.dtype, np.floating)
    }
    dtype = max(floats, key=lambda kind: kind.itemsize, default=jax.dtypes.canonicalize_dtype(float))
    working = dtype if dtype.itemsize >= 4 else np.dtype(np.float32)
    for name, array in arrays.items():
        is_probability = _DOMAINS.get(name) is _PROBABILITY
        arrays[name] = rounded(name, array, working) if is_probability else _cast(array, working)
        if name in _DOMAINS:
            arrays[name] = require(name, arrays[name], *_DOMAINS[name])
    return arrays, working if len(floats) > 1 else dtype


def is_weak(value: Any) -> bool:
    """Whether the value takes the precision of the others, as a Python number does."""
    return type(value) is float or type(value) is int or getattr(value, "weak_type", False)


def _cast(array: Numbers, dtype: np.dtype) -> Numbers:
    if array.dtype == dtype and not is_weak(array):
        return array
    # Under `jit` a cast would turn a constant into a tracer, whose value could no longer be checked.
    with jax.ensure_compile_time_eval(), np.errstate(over="ignore"):
        return array.astype(dtype)


def require_order(arrays: dict[str, Numbers]) -> None:
    """Check that each interval's ends are in order. When traced, the first becomes NaN if they are not."""
    for first, second in (("after", "t"), ("low", "high")):
        if first in arrays and second in arrays:
            arrays[first] = require_at_most(first, arrays[first], second, arrays[second])


def require_at_most(name: str, value: Numbers, limit_name: str, limit: Numbers) -> Numbers:
    """`value`, or an error if any is above `limit`. When either is traced, those elements become NaN."""
    if is_hidden(value) or is_hidden(limit):
        return spoilt(value > limit, value)
    if wrong := first_where(operator.gt, value, limit):
        raise ValueError(f"{name} must be at most {limit_name}, but {wrong[0]} is above {wrong[1]}")
    return value


def warn_of_start_outside(name: str, gap: Numbers, x0: Numbers, sign: int, advice: str) -> None:
    """Warn if a boundary lies on the wrong side of both 0 and the start, which suggests a wrong sign.

    `gap` is the boundary's distance from 0, negative on the wrong side. `sign` is 1 for a lower boundary and
    -1 for an upper one. `name` opens the message, and `advice` ends it.
    """
    if is_hidden(gap) or is_hidden(x0) or not gap.size:
        return
    known = concrete(gap)
    if known is not None and known.flat[:: known.size // _SAMPLE + 1].min() >= 0:
        return
    if first_where(lambda gap, x0: (gap < 0) & (gap + sign * x0 <= 0), gap, x0):
        warn(f"{name}, so the start is outside. Check its sign: {advice}.")


def warn(message: str) -> None:
    """Warn, and point to the line that called into this package."""
    frame = sys._getframe()
    level = 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("wedgejax."):
        frame = frame.f_back
        level += 1
    warnings.warn(message, stacklevel=level)


def broadcast_shape(shapes: Mapping[str, tuple[int, ...]]) -> tuple[int, ...]:
    """The shape to which all these broadcast, or an error that names the first that does not."""
    whole: tuple[int, ...] = ()
    for name, shape in shapes.items():
        try:
            whole = jnp.broadcast_shapes(whole, shape) if shape else whole
        except (TypeError, ValueError):
            others = ", ".join(f"{other} {s}" for other, s in shapes.items() if s and other != name)
            raise ValueError(f"{name} has shape {shape}, which does not broadcast with {others}") from None
    return whole


def check_side_name(side: Any) -> bool:
    """Whether `side` is a name or None, as opposed to an array of codes."""
    if isinstance(side, str) and side not in ("upper", "lower"):
        raise ValueError(f'side must be "upper", "lower" or an array of codes, not {side!r}')
    return side is None or isinstance(side, str)


def check_flag(name: str, value: Any) -> bool:
    if is_traced(value) or np.ndim(value) or value not in (False, True):
        raise TypeError(f"{name} must be True or False (static under jit), not {value!r}")
    return bool(value)


def check_count(name: str, value: Any, least: int = 1) -> int:
    try:
        count = operator.index(value)
    except TypeError:
        raise TypeError(f"{name} must be a Python integer (static under jit), not {value!r}") from None
    if count < least:
        raise ValueError(f"{name} must be at least {least}, not {count}")
    return count


def check_shape(shape: Any, least: tuple[int, ...]) -> tuple[int, ...]:
    """The shape of a draw, as a tuple. `least` is the parameters' shape, which must broadcast to it.

    A `shape` of None gives `least`.
    """
    if shape is None:
        return least
    lengths = shape if isinstance(shape, Sequence) else [shape]
    wanted: Any = tuple(n if jax.export.is_symbolic_dim(n) else check_count("shape", n, 0) for n in lengths)
    pairs = zip(reversed(least), reversed(wanted), strict=False)
    if len(least) > len(wanted) or any(given not in (1, asked) for given, asked in pairs):
        raise ValueError(
            f"shape is {wanted}, but the parameters have the shape {least}. "
            "Pass a shape to which they broadcast, or leave it out"
        )
    return wanted


def check_key(key: Any) -> Array:
    """A single typed random key, from one or from the raw words of `jax.random.PRNGKey`."""
    is_array = isinstance(key, Array | np.ndarray)
    if is_array and key.dtype == np.uint32 and key.ndim:
        key = jax.random.wrap_key_data(key)
    if not is_array or not jnp.issubdtype(key.dtype, jax.dtypes.prng_key):
        raise TypeError(f"key must be a JAX random key, such as jax.random.key(0), not {key!r}")
    if key.ndim:
        raise ValueError(f"key must be a single key, but has shape {key.shape}; use jax.vmap for several")
    return key


def cast_floats(result: _Result, dtype: np.dtype) -> _Result:
    return jax.tree.map(lambda x: x.astype(dtype) if x.dtype.kind == "f" and x.dtype != dtype else x, result)
