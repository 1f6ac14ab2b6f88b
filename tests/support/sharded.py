"""On four devices, results equal those on one, and no device sees another's inputs.

tests/engine/test_devices.py runs each check in a process of its own.
"""

import contextlib
import re
import sys
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.sharding import AxisType

import wedgejax
from tests.support.comparisons import assert_allclose
from wedgejax import decision, piecewise

BATCH = np.random.default_rng(0).uniform(0.1, 2, (5, 400))
LONG = np.random.default_rng(0).uniform(0, [[10]] * 4 + [[100]], (5, 2**18))
COLLECTIVE = re.compile(r"= (.+?) (?:all-|collective-|reduce-scatter|ragged-all|send|recv)[\w-]*\(")


def exchanged(program):
    """The types of all that crosses between devices. One operation may carry a tuple of them."""
    return {x for types in COLLECTIVE.findall(program.as_text()) for x in re.findall(r"\w+\[[\d,]*\]", types)}


def check(function, expected, mesh, spec=None, shape=(-1,), batch=BATCH, flags=(), only_in_shardings=False):
    layout = jax.NamedSharding(mesh, jax.P(*mesh.axis_names) if spec is None else spec)
    arguments = [x.reshape(shape) for x in batch]
    if only_in_shardings:
        program = jax.jit(function, in_shardings=layout).lower(*arguments).compile()
    else:
        program = jax.jit(function).lower(*jax.device_put(arguments, layout)).compile()
    result = program(*jax.device_put(arguments, layout))
    assert_allclose(np.ravel(result), expected, rtol=1e-11, atol=2e-15)
    assert result.addressable_shards[0].data.shape == layout.shard_shape(result.shape)
    assert exchanged(program) <= set(flags), exchanged(program)
    return program.memory_analysis().temp_size_in_bytes / result.addressable_shards[0].data.size


def slope(*wedge):
    return jax.grad(lambda b1: wedgejax.exit_density(wedge[0], b1, *wedge[2:]).sum())(wedge[1])


def draw(*wedge):
    return wedgejax.sample_exit(jax.random.key(0), *wedge).time


def corridor(*wedge):
    upper = jnp.stack(wedge[:3], -1)
    return piecewise.survival([0, 0.4, 1], -1, upper, monitoring="discrete", panels=0)


def response(v, a, *_):
    return decision.log_exit_density(v, a + 1, 0.5, 0, 1, side="upper", sz=0.2)


def calibrated(a, *_):
    def model(b):
        return lax.scan(
            lambda p, _: (p * jnp.exp(-a * jax.nn.softplus(b)), None), jnp.ones_like(a), length=2
        )[0]

    return jax.nn.softplus(wedgejax.calibrate(model, 1.0, 0.3, tolerance=1e-14).params)


def fitted(a, *_):
    return wedgejax.fit(lambda b: a * b * np.ones(2), 1.0, [1.0, 3.0], bounds=(0, 99)).params


def lowest(a, *_):
    return wedgejax.calibrate(
        lambda x: jnp.exp(-a * x[0] * x[1]), np.ones(2), 0.3, minimize=jnp.sum, tolerance=1e-13
    ).params.prod()


def by_hand(function, mesh):
    return jax.shard_map(function, mesh=mesh, in_specs=jax.P("i"), out_specs=jax.P("i"))


def known_layouts(auto, explicit):
    """The devices exchange nothing."""
    slopes, corridors, responses = jax.jit(slope)(*BATCH), corridor(*BATCH), response(*BATCH)
    check(wedgejax.survival, wedgejax.survival(*BATCH), auto)
    check(jax.vmap(slope), slopes, explicit)
    check(by_hand(slope, auto), slopes, auto)
    check(draw, draw(*BATCH), explicit)
    check(corridor, corridors, explicit)
    check(corridor, corridors, auto)
    check(jax.vmap(corridor), corridors, explicit)
    check(by_hand(corridor, auto), corridors, auto)
    check(jax.vmap(response), responses, explicit)
    check(by_hand(response, auto), responses, auto)
    half_used = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit,) * 2)
    check(slope, slopes, half_used, jax.P(None, "j"), (20, 20))


def unknown_layouts(auto, _):
    """The devices tell each other whether any has more to do, and each gathers its own elements."""
    grid, survival = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Auto,) * 2), wedgejax.survival(*LONG)
    options = {"batch": LONG, "flags": ["pred[]"]}
    assert check(wedgejax.survival, survival, auto, only_in_shardings=True, **options) < 200
    assert check(wedgejax.survival, survival, grid, shape=(512, 512), **options) < 200
    last_axis = {"spec": jax.P(None, "i"), "shape": (2, -1), "only_in_shardings": True}
    assert check(response, response(*LONG), auto, **last_axis, **options) < 400
    # The devices also agree on how many turns the loops over a corridor's panels take.
    check(corridor, corridor(*BATCH), auto, flags=["pred[]", "s32[]"], only_in_shardings=True)
    mixed = jax.make_mesh((2, 2), ("i", "j"), (AxisType.Explicit, AxisType.Auto))
    check(slope, jax.jit(slope)(*BATCH), mixed, shape=(20, 20), flags=["pred[]"])
    # The pattern does find what it looks for.
    both = jax.jit(lambda x, y: (x.sum(), y.sum()), in_shardings=jax.NamedSharding(auto, jax.P("i")))
    assert exchanged(both.lower(*BATCH[:2]).compile()) == {"f64[]"}


def calibrations(auto, explicit):
    solution = -np.log(0.3) / 2 / BATCH[0]
    check(by_hand(jax.vmap(calibrated), auto), solution, auto)
    check(jax.vmap(calibrated), solution, explicit, flags=["pred[]"])
    check(jax.vmap(calibrated), solution, auto, flags=["pred[]"], only_in_shardings=True)
    check(jax.vmap(jax.grad(calibrated)), -solution / BATCH[0], explicit, flags=["pred[]"])
    for function, expected in ((fitted, 2 / BATCH[0]), (lowest, 2 * solution)):
        check(jax.vmap(function), expected, explicit, flags=["pred[]"])
        check(by_hand(jax.vmap(function), auto), expected, auto)

    rates = jax.device_put(BATCH[0], jax.NamedSharding(explicit, jax.P("i")))
    assert_allclose(jax.vmap(lambda a: wedgejax.survival(0, np.inf, a, 1))(rates), -np.expm1(-2 * BATCH[0]))
    fit = wedgejax.calibrate(
        lambda b: wedgejax.bridge_survival(0, np.inf, rates, b, np.inf, 0).mean(), 1.0, 0.7
    )
    assert_allclose(np.exp(-2 * BATCH[0] * float(fit.params)).mean(), 0.3, rtol=1e-9)


@contextlib.contextmanager
def nothing_but_scalars_fetched(array_type):
    """On a CPU, JAX's guard lets NumPy read a device's array. So watch for that here."""
    read = array_type._value.fget

    def watched(array):
        assert array.size == 1, f"an array of shape {array.shape} went to the host"
        return read(array)

    with jax.transfer_guard("disallow"), mock.patch.object(array_type, "_value", property(watched)):
        yield


def plain_calls(auto, explicit):
    """Sharded arrays are no more in NumPy's reach than an accelerator's, and take the same path."""
    x, wrong = jax.device_put([BATCH[0], 1.9 - BATCH[0]], jax.NamedSharding(auto, jax.P("i")))
    knots = jax.device_put(BATCH[0][:, None] * [0, 1, 2], jax.NamedSharding(auto, jax.P("i")))
    table = jax.device_put(1.9 - BATCH[0].reshape(20, 20), jax.NamedSharding(explicit, jax.P(None, "i")))
    with nothing_but_scalars_fetched(type(x)):
        bridges = wedgejax.bridge_survival(0, np.inf, 0, x, 1, 0, sigma=x)
        responses = decision.log_exit_density(0, x, 0.5, 0, 1, side=1, sigma=x, sz=0.1)
        looks = piecewise.survival(knots, -np.inf, 0.0, x0=-1e-30, monitoring="discrete")
        first = np.argmax(BATCH[0] > 1.9)
        complaint = f"^sigma must be positive, not {1.9 - BATCH[0][first]} at index"
        with pytest.raises(ValueError, match=f"{complaint} {first}$"):
            wedgejax.survival(0, 1, 0, 1, sigma=wrong)
        with pytest.raises(ValueError, match=rf"{complaint} \({first // 20}, {first % 20}\)$"):
            wedgejax.survival(0, 1, 0, 1, sigma=table)
        with pytest.raises(ValueError, match=r"^after must be at most t"):
            wedgejax.exit_probability(0, 1, 0, 1, x, after=1.0)
        with pytest.raises(ValueError, match=r"^t must not be past the last knot"):
            piecewise.survival(knots, -1, 1, 1.0)
        with pytest.warns(UserWarning, match="^b2 is negative"):
            wedgejax.bridge_survival(0, np.inf, 0, wrong, 1, 0, sigma=x)
    assert_allclose(bridges, -np.expm1(-2), rtol=1e-14)
    assert_allclose(responses, decision.log_exit_density(0, 1, 0.5, 0, 1, side=1, sz=0.1), rtol=1e-12)
    assert_allclose(looks, 3 / 8, rtol=1e-9)  # Sparre Andersen's law for two steps


CHECKS = {f.__name__: f for f in (known_layouts, unknown_layouts, calibrations, plain_calls)}

if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", 4)
    CHECKS[sys.argv[1]](
        *(jax.make_mesh((4,), ("i",), (kind,)) for kind in (AxisType.Auto, AxisType.Explicit))
    )
    print("passed")
