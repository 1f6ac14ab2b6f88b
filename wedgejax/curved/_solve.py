"""From a problem to its law: find the breaks, solve within the tolerance, and add the derivatives."""

import functools
from typing import Any

import jax

from wedgejax._arguments import Real
from wedgejax._jax.settings import shielded
from wedgejax._jax.types import held, is_outside_any_trace
from wedgejax.curved import _attempts, _breaks, _probe, _refinement, _series, _shared_attempts
from wedgejax.curved._breaks import Breaks
from wedgejax.curved._equation import Equation
from wedgejax.curved._inputs import Curve, Problem, read, refuse_jump
from wedgejax.curved._law import Law
from wedgejax.curved._loops import per_law
from wedgejax.curved._panels import panels_of
from wedgejax.curved._process import Curves, Solution
from wedgejax.curved._refinement import Room, is_worth_more_room


def _solution(problem: Problem, breaks: Breaks, room: Room) -> Solution:
    fixed, is_eager = problem.without_derivatives(), problem.is_eager
    method = _attempts if problem.trials is None else _shared_attempts
    search = functools.partial(method.best_attempt, fixed, held(breaks), _probe.of(problem), room)
    attempt = per_law(is_eager, search, is_fixed=True)
    panels, count = panels_of(attempt.layout, breaks.times), attempt.layout.used

    def sampled() -> Curves:
        return _series.on_panels(problem, panels, breaks.impulses)[0]

    def solved() -> Any:
        """The series. It samples the curves itself, so a batch holds them only if a question reads them."""
        equation = Equation(problem.setting, panels, count, curves if is_eager else sampled())
        return method.series(problem, equation, attempt)

    curves = per_law(is_eager, sampled)
    density, has_tail, shared = method.exits(problem, attempt, per_law(is_eager, solved))
    verdict = _refinement.verdict(attempt, breaks.lost, breaks.boundary_jumps, fixed.tolerance)
    return Solution(problem.setting, panels, count, curves, density, has_tail, *verdict, shared)


def _complain(solution: Solution, breaks: Breaks, room: Room) -> None:
    """Raise the error for a law that is refused."""
    error, end, lost, jumps = jax.device_get((solution.error, solution.panels.end[-1], *breaks[2:]))
    if jumps.min() < end:
        refuse_jump(jumps.argmin(), jumps.min())
    if lost < end:
        remedy = "Give more panels" if room.is_fixed else "Shorten the horizon t, or use wedgejax.piecewise"
        raise ValueError(
            f"drift or sigma has more jumps than there is room for, from t = {lost:.4g} on. {remedy}"
        )
    if solution.shared is not None:
        raise ValueError(
            f"the estimated error is {error:.1g} with {solution.used} panels, for drifts up to"
            f" {solution.shared.half:.3g} from {solution.shared.middle:.3g}. Give a larger tolerance to"
            " accept that, shorten the horizon t, lower sv, or solve groups of similar drifts apart"
        )
    more = "give more panels or leave them out" if room.is_fixed else "shorten the horizon t"
    raise ValueError(
        f"the estimated error is {error:.1g} with {solution.used} panels. Give a larger tolerance to accept"
        f" that, or {more}. If JAX cannot trace a function, give its kinks and jumps in breaks; a boundary"
        " must not jump"
    )


@shielded
def solve(
    lower: Curve,
    upper: Curve,
    t: Real,
    *,
    x0: Real = 0,
    weights: Real | None = None,
    drift: Curve = 0,
    sigma: Curve = 1,
    leak: Real = 0,
    sv: Real = 0,
    breaks: Real = (),
    tolerance: Real | None = None,
    panels: int | None = None,
) -> Law:
    r"""The law of the exit of $dX = (\text{drift} - \text{leak} \cdot X)\,ds + \sigma\,dW$ by the time `t`.

    It solves the integral equation of Buonocore, Nobile and Ricciardi once. The result then answers any
    number of questions, and each answer is differentiable in every argument and in all that the functions
    close over. For a batch of problems use `jax.vmap`.

    Args:
        lower: The lower boundary: a number, or a function from an array of times to an array. It must be
            continuous, and may meet the upper one. It is absent if it is -inf.
        upper: The upper boundary, likewise.
        t: The horizon: the latest time that will be asked about. It may be inf if the boundaries, the drift
            and `sigma` are numbers, and there are two boundaries or a positive leak.
        x0: The start, or a list of starts. One on or beyond a boundary is an exit at once.
        weights: The share of the paths that has each start, equal by default. They are scaled to add up to 1.
        drift: A number or a function of time. It may also be an array, with one constant drift for each
            trial. The law then has that batch shape, and the trials share their solves.
        sigma: The volatility: a positive number, or a function of time.
        leak: The rate at which the path is pulled towards 0, or pushed away from it if negative.
        sv: The standard deviation of a normal constant that is added to the drift of each path.
        breaks: Times at which a function has a kink or a jump. They are needed only if JAX cannot trace that
            function, or for a smooth bump that is narrower than `t`/1000. The others are found.
        tolerance: The `error` to reach. By default it is 1e-9 in a plain call, 1e-7 under a transformation,
            and 1e-4 in float32. If `error` stays above both 10 times this and 1e-6, a plain call raises a
            `ValueError`, and a traced one gives NaN.
        panels: The number of intervals of time, at most 512. By default there are as many as `tolerance`
            needs, up to 512 in a plain call and 128 under a transformation.

    Examples:
        A leaky accumulator between bounds that collapse:

        >>> bound = lambda t: 1.5 * jnp.exp(-t)
        >>> law = wedgejax.curved.solve(lambda t: -bound(t), bound, 2.0, drift=1, leak=2)
        >>> print(law.exit_probability([0.5, 2.0], side="upper").round(5), law.error < 1e-8)
        [0.20044 0.85075] True
    """
    curves = {"lower": lower, "upper": upper, "drift": drift, "sigma": sigma}
    problem = read(
        **curves, t=t, x0=x0, weights=weights, leak=leak, sv=sv, breaks=breaks, tolerance=tolerance
    )
    rooms, found = _refinement.rooms(panels, len(problem.breaks))
    all_breaks = _breaks.find(problem, found)
    if not is_outside_any_trace():
        return Law._of(_solution(problem, all_breaks, rooms[0]))
    for room in rooms:
        solution = _solution(problem, all_breaks, room)
        if not is_worth_more_room(room, *jax.device_get((solution.used, solution.error, problem.tolerance))):
            break
    if jax.device_get(solution.is_refused):
        _complain(solution, all_breaks, room)
    return Law._of(solution)
