"""Derivatives of a solution, from the implicit function theorem."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from wedgejax._arguments import concrete
from wedgejax._calibration.search import linearise
from wedgejax._calibration.trust_region import natural_unit
from wedgejax._jax.rules import Partial, Tangents, with_rule


def as_solution(
    residual: Callable[[Array, Any], Array], point: Array, inputs: Any, is_free: Array | None
) -> Array:
    """`point`, which is known to minimise |residual(point, inputs)|, with the derivatives that follow."""
    mask = np.ones(point.shape, bool) if is_free is None else is_free
    free = point.size if (known := concrete(mask)) is None else int(known.sum())
    leaves, structure = jax.tree.flatten((inputs, mask))
    return with_rule(Partial(_implicit_rule, residual, structure, free), point, *leaves)


def _implicit_rule(
    residual: Callable[[Array, Any], Array],
    structure: Any,
    free: int,
    point: Array,
    inputs: Sequence[Array],
    tangents: Tangents,
) -> Array:
    changes = {i: x for i, x in enumerate(tangents) if x is not None}
    moving = {i: inputs[i] for i in changes}

    def miss(point: Array, moving: dict[int, Array] = moving) -> Array:
        merged = [moving.get(i, x) for i, x in enumerate(inputs)]
        return residual(point, jax.tree.unflatten(structure, merged)[0]).astype(point.dtype)

    targets = jax.eval_shape(miss, point).size
    _, jacobian = linearise(miss, point, targets)
    # Units in which the columns are of one size, unless that would alter which change is the least.
    is_free = inputs[-1]
    sizes = jnp.where(is_free, abs(lax.stop_gradient(jacobian)), 0).max(0 if targets >= free else None)
    unit = jnp.where(is_free, 1 / natural_unit(sizes), 0)
    if targets <= free:
        vanishing, matrix = miss, jacobian * unit
    else:  # the residual need not vanish, but the gradient of its square does

        def vanishing(point: Array, moving: dict[int, Array] = moving) -> Array:
            return unit * jax.grad(lambda point: (miss(point, moving) ** 2).sum())(point)

        matrix = jax.jacfwd(vanishing)(point) * unit
    _, shift = jax.jvp(lambda moving: vanishing(point, moving), (moving,), (changes,))
    size = natural_unit(abs(lax.stop_gradient(matrix)).max(1))
    inverse = jnp.linalg.pinv(matrix / size[:, None], rtol=4 * jnp.finfo(point.dtype).eps)
    return -unit * (inverse * (shift / size)).sum(1)
