"""The user's functions as a series on each panel."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from wedgejax._jax.hurried import hurried_jit
from wedgejax._numerics.floats import times_table
from wedgejax._numerics.special import gauss_legendre
from wedgejax.curved import _polynomials as polynomials
from wedgejax.curved._breaks import Impulses
from wedgejax.curved._inputs import Problem
from wedgejax.curved._loops import ANY_LAW
from wedgejax.curved._panels import Panel
from wedgejax.curved._polynomials import NODES, TERMS, WEIGHTS
from wedgejax.curved._process import Curves

# A quadratic in s whose mean over the first panel of an arc, against any other quadratic, is that at s = 0.
_IMPULSE = 36 - 120 * NODES + 90 * NODES**2

# The rule in log time for the first panel. Its nodes are at exp(-depth·y²) of the panel's length.
_Y, _Y_WEIGHTS = gauss_legendre(48)
_LAST_TERMS = (legendre.legvander(2 * _Y - 1, len(_Y) - 1) * _Y_WEIGHTS[:, None])[:, -2:]


def _depth(like: Array) -> int:
    return 28 if like.dtype == np.float64 else 14


def _early_times(first_end: Array) -> Array:
    """The nodes of the rule in log time, and then its lower limit and a time that is e times as late."""
    depths = np.append(_depth(first_end) * _Y**2, [_depth(first_end), _depth(first_end) - 1])
    return first_end * np.exp(-depths).astype(first_end.dtype)


def _from_zero(decay: Array, first: Panel, at_nodes: Array, at_early_times: Array) -> tuple[Array, Array]:
    """What to add to a rate on the first panel to make its integral right, and the error that remains.

    A drift such as t^-0.9 is no polynomial, but only its integral matters until paths come near a boundary.
    That is taken in log time, and the part before the earliest sample as if the rate were a power of time.
    """
    dtype, times = at_nodes.dtype, _early_times(first.end)
    terms = at_early_times * (times / first.end) * jnp.exp(-decay * (first.end - times))
    integrand = terms[:-2] * (2 * _depth(times) * _Y).astype(dtype)
    is_power = terms[-1] * jnp.sign(terms[-2]) > 1.01 * abs(terms[-2])
    is_power &= abs(terms[-2]) > float(jnp.finfo(dtype).tiny) ** 0.3  # or derivatives of a ratio overflow
    earliest, later = jnp.where(is_power, terms[-2:], np.array([1, 2], dtype))
    rest = jnp.where(is_power, earliest / jnp.log(later / earliest), 0)
    mean = times_table(integrand, _Y_WEIGHTS) + rest

    weights = (2 * NODES * WEIGHTS).astype(dtype) * jnp.exp(-decay * first.end * (1 - NODES**2).astype(dtype))
    error = abs(times_table(integrand, _LAST_TERMS)).sum() + jnp.where(is_power, 0, 100 * abs(terms[-2]))
    return (mean - (weights * at_nodes).sum()) / weights.sum(), lax.stop_gradient(error)


@hurried_jit
def sampling_times(panels: Panel) -> tuple[Array, Array]:
    """The times of all the nodes, and the same followed by the `_early_times`."""
    times = panels.sampling_times(NODES).ravel()
    return times, jnp.concatenate([times, _early_times(panels.end[0])])


@functools.partial(hurried_jit, level=1, small=ANY_LAW)
def _through(leak: Array, panels: Panel, samples: Curves, impulses: Impulses | None) -> tuple[Curves, Array]:
    room = len(panels.start)
    both = jnp.stack([samples.drift, samples.noise])
    rates, early = both[:, : room * TERMS].reshape(2, room, TERMS), both[:, room * TERMS :]
    errors = jnp.zeros(2, leak.dtype)
    if early.size:
        first = Panel(*(x[0] for x in panels))
        decays = leak * np.array([1, 2], leak.dtype)
        missing, errors = jax.vmap(_from_zero, (0, None, 0, 0))(decays, first, rates[:, 0], early)
        rates += jnp.where(np.arange(room)[:, None] == 0, missing[:, None, None], 0)
    if impulses is not None:
        is_next = (impulses.times[:, None] == panels.start).astype(leak.dtype)
        sizes = jnp.matmul(impulses.sizes, is_next, precision="highest")
        rates += (sizes / panels.length)[..., None] * _IMPULSE.astype(leak.dtype)
    bounds = polynomials.through(samples.bounds.reshape(2, room, TERMS))
    return Curves(bounds, *polynomials.through(rates)), errors


def on_panels(problem: Problem, panels: Panel, impulses: Impulses | None) -> tuple[Curves, Array]:
    """The series, and the errors of the mean drift and the mean noise over the first panel."""
    times, with_early = sampling_times(panels)
    has_rates = not {"drift", "sigma"}.isdisjoint(problem.functions)
    samples = problem.sample(times, with_early if has_rates else times)
    return _through(problem.setting.leak, panels, samples, impulses)
