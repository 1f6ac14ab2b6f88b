"""The programs for small and large batches and for accelerators agree, and each is compiled seldom."""

import contextlib
import functools
import itertools
import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import special

import wedgejax
from tests.support import families, limits, programs, scoring
from tests.support.comparisons import assert_allclose, assert_array_equal
from wedgejax._engine import padding, rows

pytestmark = pytest.mark.slow
ROWS = families.wedges(2)[1][:, :5]
KEY = jax.random.key(0)


@programs.shared
@pytest.mark.parametrize("name", scoring.QUANTITIES)
def test_the_small_and_the_large_program_agree_to_rounding(name):
    function, _, side = name.partition(":")
    _, wedges, *_ = scoring.truth(scoring.QUANTITIES[name], 2)
    small = programs.run(function, *wedges.T, side=1 if side else None)
    with programs.using("large"):
        large = programs.value(function, *wedges.T, side=1 if side else None)
    condition = abs(np.where(np.isfinite(wedges), wedges, 0) * small.slopes[:, : wedges.shape[1]]).sum(1)
    assert (abs(small.value - large) <= 16 * np.finfo(float).eps * (1 + abs(large) + condition)).all()


@programs.shared
@pytest.mark.parametrize(
    ("name", "dtype"),
    [("survival", "float64"), ("log_exit_probability", "float64"), ("log_survival", "float32")],
)
def test_the_huge_program_against_ball_arithmetic_and_the_large_one(name, dtype):
    eps, random = np.finfo(dtype).eps, np.random.default_rng(0)
    with programs.using("huge"):
        _, wedges, units, gradient = scoring.errors(name, dtype, 2)
    limits.assert_within(name, dtype, units, gradient)
    assert units.max() <= 8, wedges[units.argmax()].tolist()
    assert gradient.max() <= 1000 * eps, wedges[gradient.argmax()].tolist()

    # Across the bounds of Doob's terms, and every edge case.
    wide = random.uniform(0, [10, 10, 10, 10, 100], (3000, 5))
    endless = np.c_[random.uniform(0, 2, (2000, 4)), np.full(2000, np.inf)]
    slopes, gaps = [-1, 0, 2], [-1, 0, 0.7, np.inf]
    edges = [*itertools.product(slopes, gaps, slopes, gaps, [-1, 0, 0.3, 50, np.inf, np.nan])]
    early = random.uniform([-0.5, 0.5, -0.5, 0.5, 0.01], [0.5, 3, 0.5, 3, 0.5], (2000, 5))
    wedges = np.r_[wide, endless, early, edges].astype(dtype)
    with programs.using("huge"):
        huge = programs.run(name, *wedges.T, dtype=dtype)
    with programs.using("large"):
        large = programs.run(name, *wedges.T, dtype=dtype)
    assert_array_equal(np.isnan(huge.slopes), np.isnan(wedges).any(1, keepdims=True).repeat(8, 1))
    assert_allclose(huge.value, large.value, rtol=64 * eps, atol=16 * eps, equal_nan=True)
    assert_allclose(huge.slopes, large.slopes, rtol=eps**0.5, atol=eps**0.5, equal_nan=True)


@programs.shared
def test_a_huge_batch_keeps_a_small_endless_survival_between_lines_of_very_different_scales():
    a1, b1, a2, b2 = 5.6e5, 1.1e-10, 1.6e-12, 7e7  # so far apart that the lines act independently
    with programs.using("huge"):
        result = programs.value("log_survival", a1, b1, a2, b2, np.inf, dtype=np.float32)
    assert_allclose(result, np.log(np.expm1(-2 * a1 * b1) * np.expm1(-2 * a2 * b2)), rtol=1e-5)


def test_only_a_cpu_pays_for_the_divisions_that_keep_xla_from_repeating_work():
    def divisions(platform):
        density = jax.jit(lambda b: wedgejax.bridge_survival(0, b, 0, 1, 1, 0))
        return jax.export.export(density, platforms=[platform])(np.ones(5000)).mlir_module().count(".divide")

    assert divisions("cuda") < divisions("cpu")


@pytest.mark.newest
@pytest.mark.unoptimised
def test_without_jit_threads_share_a_huge_batch_in_the_callers_precision():
    x = np.linspace(0.3, 3, 3 * 50_001).reshape(3, -1)
    x[1, 7] = np.nan
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64():
            result = np.asarray(wedgejax.bridge_survival(0, x, 0, x, 1, 0))
    finally:
        jax.config.update("jax_enable_x64", True)
    assert_allclose(result, 1 - special.kolmogorov(x), atol=1e-14, equal_nan=True)


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    ("program", "name"),
    [
        ("accelerator", "log_exit_probability"),
        ("accelerator", "log_exit_probability:upper"),
        ("accelerator", "log_exit_density:upper"),
        ("small accelerator", "log_survival"),
    ],
    indirect=["program"],
)
def test_an_accelerators_program_against_ball_arithmetic(program, name):
    row = name.replace(":upper", ", one side")
    limits.assert_within(row, "float64", *scoring.errors(name, "float64", 2)[2:])


WITH_AN_AXIS = {
    "log_survival": wedgejax.log_survival,
    "log_exit_probability, one side": functools.partial(wedgejax.log_exit_probability, side="upper"),
    "mean_exit_time, one side": functools.partial(wedgejax.mean_exit_time, side="upper"),
    "log_exit_probability, after": lambda *x: wedgejax.log_exit_probability(*x, side=1, after=x[4] / 2),
    "discounted_exit": lambda *x: wedgejax.discounted_exit(*x, -0.5 / x[4], side="upper"),
    "log_position_probability": lambda *x: wedgejax.log_position_probability(
        *x, -np.inf, x[2] * x[4] + x[3] / 2
    ),
}


@pytest.mark.unoptimised
@pytest.mark.parametrize("name", WITH_AN_AXIS)
def test_an_accelerator_differentiates_many_elements_as_a_cpu_does(name, monkeypatch):
    """It does so in reverse mode, except where a kernel has a loop of traced length."""
    monkeypatch.setattr(rows, "FEW", 4)
    wedges = ROWS[np.isfinite(ROWS).all(1)][:-1]  # a count that no other test compiles

    def log_slopes(wedges):
        return jax.vmap(jax.grad(lambda x: WITH_AN_AXIS[name](*x)))(wedges) * wedges

    found, expected = programs.as_on_an_accelerator(log_slopes)(wedges), jax.jit(log_slopes)(wedges)
    scale = 1 + abs(expected).sum(1, keepdims=True)
    assert_allclose(found / scale, expected / scale, rtol=0, atol=1e-10)


@pytest.mark.unoptimised
@pytest.mark.parametrize("size", [pytest.param(600, marks=pytest.mark.newest), programs.SIZES["accelerator"]])
def test_an_accelerator_gets_the_same_draws(size):
    """The CPU's compiler in jax 0.12.1 aborts on the `cumsum` of a CUDA program that gathers."""

    def draw(b):
        return wedgejax.sample_exit(KEY, -0.3, b, 0.1, 1).time

    widths = np.linspace(0.1, 2, size)
    assert_allclose(programs.as_on_an_accelerator(draw)(widths), draw(widths), rtol=1e-12)


@pytest.mark.newest
def test_the_mark_on_a_cpus_loop_reaches_the_compiled_call_where_jax_needs_it():
    """Inlined or unmarked, the loop would still give the right values, but more slowly."""
    lowered = jax.jit(lambda b: wedgejax.bridge_survival(0, b, 0, 1, 1, 0)).lower(np.ones(5000))
    assert ("xla_cpu_small_call" in lowered.as_text()) == (jax.__version_info__ < (0, 12))
    entry = lowered.compile().as_text().partition("\nENTRY")[2]
    if jax.__version_info__ < (0, 12):
        assert re.search(r' call\(.*xla_cpu_small_call="true"', entry)
        assert " while(" not in entry


@pytest.mark.unoptimised
def test_an_accelerators_memory_does_not_grow_with_the_batch():
    """benchmarks/gpu_compiled.py measures it with the GPU's own compiler."""

    def memory(size):
        batch = jax.ShapeDtypeStruct((size,), float)
        program = programs.as_on_an_accelerator(wedgejax.survival).lower(*[batch] * 5).compile()
        return program.memory_analysis().temp_size_in_bytes

    four_blocks = memory(2**26)
    assert four_blocks < 50 * 2**26
    assert memory(2**28) < 1.1 * four_blocks


@pytest.mark.newest
@pytest.mark.unoptimised
def test_a_plain_call_on_device_arrays_makes_no_implicit_transfer():
    x, many = jnp.linspace(0.5, 1, 3), jnp.linspace(0.5, 1, 20_000)
    with jax.transfer_guard("disallow"):
        bridges = wedgejax.bridge_survival(0, many, 0, many, 1, 0)
        draws = wedgejax.sample_exit(KEY, 0, x, 0, x)
        fit = wedgejax.calibrate(lambda b: wedgejax.bridge_survival(0, b, 0, b, 1, 0), 1.0, 0.95)
        remainders = wedgejax.bounds.image_remainder(x, 2)
        with pytest.raises(ValueError, match=r"^b2 has shape"):
            wedgejax.survival(0, x, 0, many)
        with pytest.raises(ValueError, match=r"^after must be at most t, but 0.6 is above 0.5"):
            wedgejax.exit_probability(0, 1, 0, 1, x, after=0.6)
    assert_allclose(bridges, 1 - special.kolmogorov(many), atol=1e-14)
    assert_array_equal(draws.time, wedgejax.sample_exit(KEY, 0, np.array(x), 0, np.array(x)).time)
    assert_allclose(remainders, wedgejax.bounds.image_remainder(np.array(x), 2), rtol=1e-13)
    assert_allclose(fit.params, special.kolmogi(0.05), rtol=1e-9)


@pytest.mark.unoptimised
def test_an_accelerator_pads_on_the_device_and_compiles_its_kernel_once(monkeypatch):
    device = mock.Mock(platform="gpu")
    monkeypatch.setattr(padding, "home_of", lambda _: device)
    monkeypatch.setattr(padding, "_in_parts", None)  # NumPy's path
    wedgejax.bridge_survival(0, jnp.ones(2), 0, 1, 1, 0)
    x = jnp.linspace(0.5, 1, 6).reshape(2, 3)
    with compilations() as later:
        bridges = wedgejax.bridge_survival(0, x, 0, x, 1, 0)
    assert later == ["jit(_padded_on_device)", "jit(_unpadded_on_device)"]
    assert_allclose(bridges, 1 - special.kolmogorov(x), atol=1e-14)


@contextlib.contextmanager
def compilations():
    names = []

    def record(event, _, **details):
        if "backend_compile" in event:
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(record)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(record)


@pytest.mark.newest
def test_without_jit_three_programs_serve_every_shape():
    def kolmogorov(c):
        return wedgejax.series.wedge_density_sines(0, c, 0, c, 1, 0, terms=7)

    with compilations() as first:
        few, _, many = (kolmogorov(np.linspace(0.5, 1, n)) for n in (2, 20, 40_001))
    with compilations() as later:
        for c in (
            1,
            1.0,
            np.float64(1),
            np.array(1),
            [1] * 7,
            np.ones((3, 50)),
            np.ones(1500),
            np.ones(70_000),
        ):
            assert_allclose(kolmogorov(c), np.asarray(few)[-1], rtol=1e-14)
    assert (len(first), later) == (3, [])
    assert_allclose(np.asarray(many)[[0, -1]], few, rtol=1e-14)


def test_without_jit_a_new_number_of_draws_compiles_nothing():
    wedgejax.sample_exit(KEY, 0, 1, 0, 2, shape=13)
    with compilations() as later:
        draws = wedgejax.sample_exit(KEY, 0, np.ones(5), 0, 2, shape=(4, 5))
    assert later == []
    jitted = jax.jit(lambda key: wedgejax.sample_exit(key, 0, np.ones(5), 0, 2, shape=(4, 5)))(KEY)
    assert_array_equal(draws.side, jitted.side)
    assert_allclose(draws.time, jitted.time, rtol=1e-13)


@pytest.mark.unoptimised
def test_a_changed_constant_inside_a_loop_is_not_mistaken_for_the_old_one():
    def model(b):
        return lax.fori_loop(0, 2, lambda _, p: p * jnp.exp(-rate * b), 1.0)

    for rate in (1.0, 3.0):
        assert_allclose(wedgejax.calibrate(model, 1.0, 0.5).params, np.log(2) / (2 * rate), rtol=1e-9)


@pytest.mark.newest
@pytest.mark.unoptimised
def test_constant_arguments_compile_in_silence(capfd):
    """XLA would move them through the kernel one operation at a time, and complain of a circular loop."""
    quantiles = jax.jit(lambda a: wedgejax.exit_quantile(a, 1, a, 1, np.array([0.1, 0.5, 0.9])))(-0.1)
    assert capfd.readouterr().err == ""
    assert (np.diff(quantiles) > 0).all()


@pytest.mark.newest
def test_it_runs_under_jaxs_debugging_switches():
    with jax.disable_jit(), jax.debug_nans():
        assert_allclose(wedgejax.bridge_survival(0, [1.3581] * 3, 0, 1.3581, 1.0, 0.0), 0.95, atol=1e-5)


def test_double_precision_may_be_switched_on_inside_a_jitted_function():
    def inner(b):
        with jax.enable_x64():
            return wedgejax.bridge_survival(0, b.astype(float), 0, np.inf, 1.0, 0.0).astype(b.dtype)

    with jax.enable_x64(False):
        assert_allclose(jax.jit(inner)(np.float32(1)), -np.expm1(-2), rtol=1e-7)
