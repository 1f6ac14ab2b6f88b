"""From targets to their boundaries: find the breaks, meet the tolerance, and add the derivatives."""

import functools

import jax

from wedgejax._arguments import Real
from wedgejax._jax.hurried import hurried_jit
from wedgejax._jax.rules import with_derivatives_of
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax.curved import _breaks, _probe, _refinement
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Form
from wedgejax.curved._inputs import CURVES, Curve, Problem
from wedgejax.curved._inverse import targets
from wedgejax.curved._inverse.attempts import Fixed, Sampled, best_attempt, equation_of
from wedgejax.curved._inverse.boundaries import Boundaries, boundaries_of
from wedgejax.curved._inverse.march import Gaps, with_derivatives
from wedgejax.curved._inverse.pieces import Continued, Pieces
from wedgejax.curved._inverse.targets import Target
from wedgejax.curved._loops import ANY_LAW, per_law
from wedgejax.curved._panels import panels_of
from wedgejax.curved._refinement import Attempt, is_worth_more_room


@functools.partial(hurried_jit, level=1, small=ANY_LAW, static_argnums=0)
def _pieces(form: Form, fixed: Fixed, sampled: Sampled, gaps: Gaps) -> Pieces:
    equation, _ = equation_of(form, fixed, sampled)
    continued = Continued.of(equation, with_derivatives(gaps, equation), fixed.tolerance)
    return Pieces.of(form, fixed.setting, equation, continued)


def _boundaries(problem: Problem, breaks: Breaks, attempt: Attempt) -> Boundaries:
    """The attempt's boundaries, with their derivatives."""
    fixed, pieces = Fixed(problem.setting, problem.span, held(problem.tolerance)), attempt.found.pieces

    def again() -> Pieces:
        sampled = Sampled.of(problem, panels_of(attempt.layout, breaks.times), attempt.layout.used, breaks)
        return _pieces(problem.form, fixed, sampled, attempt.found.gaps)

    if not is_outside_any_trace():  # XLA drops the second set of pieces unless a derivative is taken
        pieces = jax.tree.map(with_derivatives_of, pieces, per_law(problem.is_eager, again))
    verdict = _refinement.verdict(attempt, breaks.lost, breaks.boundary_jumps, fixed.tolerance)
    return boundaries_of(pieces, attempt.layout.used, problem.setting.horizon, *verdict)


def _complain(problem: Problem, breaks: Breaks, attempt: Attempt) -> None:
    """Raise the error for boundaries that are refused, if they are."""
    error, is_refused = _refinement.verdict(attempt, breaks.lost, breaks.boundary_jumps, problem.tolerance)
    error, is_refused, end, worst, lost, jumps = jax.device_get(
        (error, is_refused, attempt.layout.end, attempt.found.worst, breaks.lost, breaks.boundary_jumps)
    )
    if jumps.min() < end:
        raise ValueError(
            f"{CURVES[jumps.argmin()]} jumps near t = {jumps.min():.4g}, but no continuous boundary gives"
            " exits at a single time. For looks at separate times use wedgejax.sequential"
        )
    if lost < end:
        raise ValueError(f"drift or sigma has more jumps than there is room for, from t = {lost:.4g} on")
    if is_refused:
        names = " and ".join(CURVES[side] for side in problem.form.sides)
        raise ValueError(
            f"the boundaries would miss {names} by {error:.1g}, most of all near t = {worst:.4g}. Give a"
            " larger tolerance to accept that. If JAX cannot trace a function, give its kinks in breaks; a"
            " target must not jump"
        )


@shielded
def invert(
    lower: Target,
    upper: Target,
    t: Real,
    *,
    x0: Real = 0,
    drift: Curve = 0,
    sigma: Curve = 1,
    leak: Real = 0,
    breaks: Real = (),
    tolerance: Real | None = None,
) -> Boundaries:
    """The boundaries through which the paths of `solve` leave with wanted probabilities, up to the time `t`.

    They are differentiable in every argument and in all that the functions close over. For a batch of
    problems use `jax.vmap`.

    Args:
        lower: A function from an array of times to the probability of an exit through the lower boundary by
            each, or None for no boundary there. It must start from 0 and be continuous. Once it has left 0,
            it must keep rising.
        upper: The same for the upper boundary. The two may add up to at most 1.
        t: The horizon, which is finite. The other arguments are those of `solve`.

    Examples:
        A barrier with a constant hazard of 3%, and its check:

        >>> defaults = lambda t: -jnp.expm1(-0.03 * t)
        >>> barrier = wedgejax.curved.invert(defaults, None, 10.0)
        >>> print(barrier.lower([0.1, 1.0, 10.0]).round(5))
        [-1.0502  -2.46685 -3.80777]
        >>> law = wedgejax.curved.solve(barrier.lower, barrier.upper, 10.0)
        >>> print(f"{law.exit_probability(5.0):.8f} {defaults(5.0):.8f}")
        0.13929202 0.13929202
    """
    numbers = {"t": t, "x0": x0, "leak": leak, "breaks": breaks, "tolerance": tolerance}
    problem = targets.read(lower, upper, drift=drift, sigma=sigma, **numbers)
    rooms, found = _refinement.rooms(None, len(problem.breaks))
    all_breaks = _breaks.find(problem, found)
    search = functools.partial(
        best_attempt, problem.without_derivatives(), held(all_breaks), _probe.of(problem)
    )
    for room in rooms:
        attempt, faults = per_law(problem.is_eager, functools.partial(search, room), is_fixed=True)
        if not is_outside_any_trace():
            return _boundaries(problem, all_breaks, attempt)
        if not is_worth_more_room(
            room, *jax.device_get((attempt.layout.used, attempt.error, problem.tolerance))
        ):
            break
    targets.complain(problem, faults)
    _complain(problem, all_breaks, attempt)
    return _boundaries(problem, all_breaks, attempt)
