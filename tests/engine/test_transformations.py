"""Large batches, nested `vmap`, and second derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import stats

import wedgejax
from tests.support import families, oracle, programs
from tests.support.comparisons import assert_allclose
from wedgejax._engine.cpu_gathering import BLOCK

pytestmark = pytest.mark.slow
ROWS = families.wedges(5)[1][:, :5]


@pytest.mark.newest
@programs.shared
def test_blocks_and_nested_vmap_give_the_same_values():
    a1, b1, a2, b2, t = ROWS.T
    factors = np.linspace(0.5, 1, 2 * BLOCK // len(t) + 1)
    over_wedges = jax.vmap(
        lambda a1, b1, a2, b2, t, x0: wedgejax.survival(a1, b1, a2, b2, t, x0=x0), (0, 0, 0, 0, 0, None)
    )
    mapped = jax.jit(jax.vmap(over_wedges, (None, None, None, None, 1, None), 1))(
        a1, b1, a2, b2, t[:, None] * factors, 0.0
    )
    assert_allclose(
        mapped.T, programs.value("survival", a1, b1, a2, b2, factors[:, None] * t), rtol=1e-11, atol=1e-15
    )


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", ["log_survival", "log_exit_density"])
def test_second_derivatives_obey_kolmogorovs_backward_equation(name):
    """∂/∂t at a fixed end is minus the generator at the start. The lines have moved on by then."""
    options = {"side": "upper"} if "density" in name else {}

    def function(x0, now, a1, b1, a2, b2, t):
        return getattr(wedgejax, name)(a1, b1 + a1 * now, a2, b2 + a2 * now, t - now, x0=x0, **options)

    @jax.vmap
    def terms(wedge):
        (slope, rate), (curvature, _) = jax.jvp(
            lambda x0: jax.grad(function, (0, 1))(x0, 0.0, *wedge), (0.0,), (1.0,)
        )
        return jnp.stack([rate, curvature / 2, slope**2 / 2])

    names, rows = families.wedges(5)
    rows = rows[np.isfinite(rows[:, 4]) & (np.char.find(names, "far lines") < 0), :5]
    on_the_kinks = [0, 1, 0, 1, 1], [0, 1, 0, 1, 0.2], [1, 1, 1, 1, 1], [0, np.inf, 0, 1, 1]
    rows = np.vstack([rows, *on_the_kinks])
    parts = np.asarray(jax.jit(terms)(rows))
    assert (abs(parts.sum(1)) <= 1e-8 * (abs(parts).sum(1) + 1 / rows[:, 4])).all()


def _in_a_loop(function, x):
    """The second derivative, taken around a loop and inside one."""
    both = jax.jit(
        lambda x: (jax.hessian(lambda x: lax.map(function, x).sum())(x), lax.map(jax.hessian(function), x))
    )
    return [float(result.sum()) for result in both(jnp.array([x]))]


@pytest.mark.newest
@pytest.mark.unoptimised
def test_a_critical_scale_has_its_second_derivative_in_a_loop():
    """At t = inf it is Kolmogorov's quantile."""
    level, step = 0.1, 1e-5
    slopes = -1 / oracle.kolmogorov_density(stats.kstwobign.isf([level - step, level + step]))
    result = _in_a_loop(lambda p: wedgejax.critical_scale(1, 1, 1, 1, np.inf, p), level)
    assert_allclose(result, np.diff(slopes)[0] / (2 * step), rtol=1e-7)


@pytest.mark.newest
@pytest.mark.unoptimised
def test_a_calibration_has_its_second_derivative_in_a_loop():
    result = _in_a_loop(lambda p: wedgejax.calibrate(lambda b: jnp.exp(-2 * b), 1.0, p).params, 0.9)
    assert_allclose(result, 1 / (2 * 0.9**2), rtol=1e-9)


@pytest.mark.newest
@pytest.mark.unoptimised
def test_a_density_has_its_second_derivative_in_a_loop():
    """Both sides together, with one line absent: log f = log b - (b + a·t)²/(2t) + a constant."""
    result = _in_a_loop(lambda b: wedgejax.log_exit_density(0.1, np.inf, 0.2, b, 0.5), 0.8)
    assert_allclose(result, -1 / 0.8**2 - 1 / 0.5, rtol=1e-12)


@pytest.mark.unoptimised
def test_a_draw_has_its_second_derivative_in_a_loop():
    """Between the level lines ±b, each time is proportional to b²."""

    def time(b):
        return wedgejax.sample_exit(jax.random.key(0), 0, b, 0, b).time

    result = jax.jit(jax.hessian(lambda b: lax.map(time, b).sum()))(jnp.array([0.7]))
    assert_allclose(result, 2 * time(0.7) / 0.7**2, rtol=1e-9)
