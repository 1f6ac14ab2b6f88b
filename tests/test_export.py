"""Every public function lowers for accelerators, with its gradient, and needs nothing from the host there."""

import functools
import inspect
import pkgutil
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import wedgejax
from tests.support import programs
from tests.support.comparisons import assert_allclose
from wedgejax import bounds, curved, decision, piecewise, sequential, series
from wedgejax.numpyro import CorridorExit, CurvedExit, WedgeExit

pytestmark = pytest.mark.slow


def _call(function, x):
    """With x in place of every required argument."""
    parameters = inspect.signature(function).parameters
    values = {name: x for name, p in parameters.items() if p.default is p.empty or name in ("x", "z", "p")}
    if function in (decision.exit_density, decision.log_exit_density):
        values["t"] = x
    fixed = {"key": jax.random.key(0), "terms": 2, "times": np.arange(3.0), "lower": -x}
    values |= {name: value for name, value in fixed.items() if name in values}
    return jax.tree.leaves(function(**values))[0]


def _curved(x):
    """Every question, of one law."""
    law = curved.solve(-1, lambda t: x[0] + t**2, 1, leak=x[1], breaks=x[2])
    methods = [getattr(law, name) for name in dir(law) if not name.startswith(("_", "tree_"))]
    return sum(_call(method, x) for method in methods if inspect.ismethod(method))


def _spending(x):
    rules = sequential.lan_demets(), sequential.lan_demets("pocock"), sequential.hwang_shih_decani(x[0])
    return sum(rule(x, x[1]) for rule in rules)


def _two_looks(bound=2):
    return sequential.Design([1, 2], 0, bound)


def _trials(x):
    return jnp.stack([x, jnp.ones(3)], -1)


# A key lists the public functions that its case lowers, or else describes a variant.
CALLS = {
    f"{module.__name__}.{name}".removeprefix("wedgejax."): functools.partial(_call, function)
    for module in (wedgejax, series, bounds, piecewise, decision)
    for name in module.__all__
    if inspect.isfunction(function := getattr(module, name))
}
CALLS |= {
    "calibrate": lambda x: wedgejax.calibrate(lambda b: jnp.exp(-2 * b * x), jnp.ones(3), 0.1).params,
    "fit": lambda x: wedgejax.fit(lambda b: jnp.exp(-b * x), 1.0, x, bounds=(0, 9)).standard_errors,
    "a calibration that minimizes": lambda x: (
        wedgejax.calibrate(lambda b: jnp.exp(-b @ x), x, 0.1, minimize=lambda b: b @ b).params
    ),
    "sequential.design, sequential.kim_demets": lambda x: (
        sequential.design(x.cumsum(), futility=sequential.kim_demets(x[0])).lower
    ),
    "sequential.wang_tsiatis": lambda x: sequential.design(2, efficacy=sequential.wang_tsiatis(x[0])).upper,
    "sequential.lan_demets, sequential.hwang_shih_decani": _spending,
    "sequential.analyse": lambda x: sequential.analyse(_two_looks(x[0]), 1, x).estimate,
    "sequential.monitor, sequential.z_bounds": lambda x: (
        sequential.monitor([1, 2, 9], x.cumsum(), efficacy=sequential.z_bounds(3)).upper
    ),
    "sequential.repeated_p_value": lambda x: sequential.repeated_p_value(3, 1, x),
    "sequential.repeated_interval": lambda x: sum(sequential.repeated_interval(_two_looks(x[0]), 0, x)),
    "sequential.predictive_power": lambda x: sequential.predictive_power(_two_looks(), 0, x, (x, x)),
    "sequential.optimal, sequential.stopping": lambda x: (
        sequential.stopping(sequential.optimal(2, x[0]), x).upper
    ),
    "sequential.expected_fraction": lambda x: sequential.expected_fraction(_two_looks(), x),
    "sequential.conditional_power": lambda x: sequential.conditional_power(_two_looks(), 0, x, x),
    "curved.solve": _curved,
    "curved.invert": lambda x: curved.invert(None, lambda t: x[0] * t / 9, 1, leak=x[1]).upper(x / 9),
    "a decision with variability": lambda x: decision.log_exit_density(
        x, 2, 0.5, 0, 1, side=1, sv=x, sz=x, st=x
    ),
    "piecewise.smooth": lambda x: piecewise.smooth(-1, lambda t: x[0] + t**2, 1, chords=16).value,
    "bounds.least_terms": lambda x: bounds.least_terms(bounds.image_remainder, x, tolerance=1e-6),
    "bounds.paper_prefers_alternative": lambda x: jnp.where(bounds.paper_prefers_alternative(x, x), x, 0),
    "numpyro.WedgeExit": lambda x: WedgeExit(x, 1, x, 1).log_prob(_trials(x)),
    "numpyro.CorridorExit": lambda x: CorridorExit(np.arange(3.0), -x, x).log_prob(_trials(x)),
    "numpyro.CurvedExit": lambda x: CurvedExit(curved.solve(-1, x[0], 2)).log_prob(_trials(x)),
}
del CALLS["bounds.plan"]  # it takes no arrays


def test_every_public_function_is_in_a_case():
    names = [x.name for x in pkgutil.iter_modules(wedgejax.__path__) if not x.name.startswith("_")]
    public = {
        f"{module.__name__}.{name}".removeprefix("wedgejax.")
        for module in [wedgejax, *(getattr(wedgejax, name) for name in names)]
        for name in module.__all__
        if module is wedgejax.numpyro or (callable(x := getattr(module, name)) and not inspect.isclass(x))
    }
    assert public - {name for key in CALLS for name in key.split(", ")} == {"bounds.plan"}


# The custom calls that an accelerator runs by itself: JAX's linear algebra.
ON_THE_DEVICE = re.compile(
    r"cusolver_\w+|cu_\w+|Eigh|Qr|LuDecomposition|ProductOfElementaryHouseholderReflectors"
)


def foreign_parts(module):
    """The calls and marks in a module that are meant for the host or for a CPU."""
    calls = {x for x in re.findall(r"custom_call @([\w.]+)", module) if not ON_THE_DEVICE.fullmatch(x)}
    return calls | set(re.findall(r"xla_cpu\w*|inlineable|stablehlo\.(?:send|recv|infeed|outfeed)", module))


def lowered(function, platforms, size=3):
    with jax.enable_x64(False):
        gradient = jax.jit(jax.value_and_grad(lambda x: function(x).sum()))
        batch = jax.ShapeDtypeStruct((size,), "float32")
        return gradient.trace(batch).lower(lowering_platforms=platforms).as_text()


# Outside the wedge's own functions, a `log_` twin has the same program but for the last operation.
@pytest.mark.parametrize("name", [name for name in CALLS if ".log_" not in name])
def test_it_lowers_for_cuda_and_tpu_with_nothing_for_the_host(name):
    assert foreign_parts(lowered(CALLS[name], ("cuda", "tpu"))) == set()


def test_a_corridor_that_is_all_constants_brings_no_mark_either():
    assert foreign_parts(lowered(lambda x: x * piecewise.survival([0, 1, 2], -1, 1), ("cuda",))) == set()


def test_a_callback_would_be_noticed():
    def printing(x):
        jax.debug.print("{}", x)
        return x

    assert any("callback" in part for part in foreign_parts(lowered(printing, ("cpu",))))


@pytest.mark.unoptimised
@pytest.mark.parametrize(
    "function",
    [
        lambda x: wedgejax.exit_quantile(-x, 1, 0.1, x, 0.3),
        lambda x: wedgejax.position_probability(0.1, x, -0.2, 1, 1 / x, 0, 0.5),
        lambda x: decision.log_exit_density(x, 2, 0.5, 0.1, x / 3, side=1, sv=0.5, sz=0.3),
    ],
    ids=["quantile", "position", "decision"],
)
def test_a_cuda_program_that_gathers_gives_the_cpus_values(function):
    x = np.linspace(0.1, 3, programs.SIZES["accelerator"])
    some = slice(None, None, 1000)
    assert_allclose(programs.as_on_an_accelerator(function)(x)[some], function(x[some]), rtol=1e-11)


def test_a_batch_of_corridors_is_one_matrix_product_on_an_accelerator():
    function = jax.jit(lambda upper: piecewise.survival(np.arange(4.0), -upper, upper))
    module = jax.export.export(function, platforms=["cuda"])(np.ones((77, 4))).mlir_module()
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line and "tensor<77x" in line for line in products)
