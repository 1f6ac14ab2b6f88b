"""Time wedgejax beside other libraries, on one core. It needs the `benchmark` extra."""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pyddm
from designs import designs
from hddm_wfpt import wfpt
from scipy import special
from ssms.basic_simulators.simulator import simulator
from timing import KOLMOGOROV, seconds, start

import wedgejax


def kolmogorov(size: int = 200_000) -> None:
    for name, (function, peer, draw) in KOLMOGOROV.items():
        host = draw(size)
        ours = partial(jax.jit(function), *jax.device_put(host))
        theirs = partial(getattr(special, peer), *host)
        assert np.allclose(ours(), theirs(), rtol=1e-13, atol=0)
        own, other = seconds(ours, theirs) / size * 1e9
        print(f"{name}: {own:.0f} ns; scipy.special.{peer}: {other:.0f} ns, {other / own:.2f} times as long")


def likelihood(size: int = 2**18) -> None:
    random = np.random.default_rng(0)
    v, a, z, time = random.uniform([-2, 0.8, 0.3, 0.1], [2, 2.5, 0.7, 3], (size, 4)).T.copy()
    zero = np.zeros(size)

    @jax.jit
    def log_density(v: jax.Array, a: jax.Array, z: jax.Array, time: jax.Array) -> jax.Array:
        return wedgejax.log_exit_density(0, z * a, 0, (1 - z) * a, time, side="upper", drift=v)

    ours = partial(log_density, *jax.device_put((v, a, z, time)))
    theirs = partial(wfpt.wiener_logp_array, time, v, zero, a, z, zero, zero, zero, 1e-8)
    assert np.quantile(abs(ours() - theirs()), 0.9) < 1e-4
    own, other = seconds(ours, theirs) / size * 1e9
    print(f"log_exit_density: {own:.0f} ns; hddm-wfpt: {other:.0f} ns, {other / own:.1f} times as long")


def variability(size: int = 2**15) -> None:
    random = np.random.default_rng(0)
    low, high = [-2, 0.8, 0.35, 0.35, 0.1, 0.05, 0.05], [2, 2.5, 0.65, 3, 1.5, 0.3, 0.25]
    v, a, z, time, sv, sz, st = random.uniform(low, high, (size, 7)).T.copy()
    density = jax.jit(partial(wedgejax.decision.log_exit_density, collapse=0, side="upper"))
    model = jax.device_put({"v": v, "a": a, "z": z, "t": time, "non_decision_time": 0.2})
    spreads = [{}, {"sv": sv}, {"sv": sv, "sz": sz, "st": st}]
    ours = [partial(density, **model, **jax.device_put(spread)) for spread in spreads]
    few = [x[: size // 32] for x in (time, v, sv, a, z, sz, 0.2 + st / 2, st)]  # its delay is the mean one
    theirs = partial(wfpt.wiener_logp_array, *few, 1e-8)
    assert np.quantile(abs(ours[2]()[: size // 32] - theirs()), 0.9) < 1e-4
    fixed, drift, own, other = seconds(*ours, theirs) / size * [1e9, 1e9, 1e9, 32e9]
    print(f"decision.log_exit_density: {fixed:.0f} ns, and {drift / fixed:.2f} times that with sv")
    print(f"  with all three: {own:.0f} ns; hddm-wfpt: {other:.0f} ns, {other / own:.0f} times as long")


def samples(size: int = 2**16) -> None:
    v, a, z, angle = 0.5, 1.5, 0.5, 0.3
    wedge = -np.tan(angle), 2 * a * z, -np.tan(angle), 2 * a * (1 - z)
    draw = jax.jit(partial(wedgejax.sample_exit, shape=size))
    ours = partial(draw, jax.random.key(0), *wedge, drift=v)
    theta = {"v": v, "a": a, "z": z, "t": 0.0, "theta": angle}
    theirs = partial(simulator, theta=theta, model="angle", n_samples=size, random_state=0)
    own, other = seconds(ours, theirs, repeats=4) / size * 1e9
    print(f"sample_exit: {own:.0f} ns; ssm-simulators: {other:.0f} ns, {other / own:.0f} times as long")
    exact = wedgejax.mean_exit_time(*wedge, drift=v)
    print(f"  mean time {ours().time.mean():.3f} against {theirs()['rts'].mean():.3f}; exactly {exact:.3f}")


def upper_share(size: int = 100_000) -> None:
    """Check the manual's translation of HSSM's parameters, against its simulator with a fine step."""
    v, a, z, angle = 0.5, 1.2, 0.4, 0.4
    theta = {"v": v, "a": a, "z": z, "t": 0.0, "theta": angle}
    choices = simulator(theta=theta, model="angle", n_samples=size, delta_t=1e-4, random_state=0)["choices"]
    is_upper = choices == 1
    lines = -np.tan(angle), a, -np.tan(angle), a
    exact = wedgejax.exit_probability(*lines, x0=(2 * z - 1) * a, drift=v, side="upper")
    print(f"  upper share {is_upper.mean():.4f} ± {is_upper.std() / size**0.5:.4f}; exactly {exact:.4f}")


def collapsing_bounds() -> None:
    model = pyddm.gddm(drift=0, noise=1, bound=lambda t: 0.5 + np.exp(-t), mixture_coef=0, T_dur=3)
    times = np.linspace(0, 3, 21)
    ours = partial(wedgejax.piecewise.survival, times, -0.5 - np.exp(-times), 0.5 + np.exp(-times))
    own, other = seconds(ours, model.solve_numerical_implicit, repeats=30) * 1e3
    print(f"piecewise.survival: {own:.2f} ms; PyDDM: {other:.1f} ms, {other / own:.0f} times as long")


def leaky_likelihood(size: int = 2600) -> None:
    """The model of `examples/leak_and_conflict.py`, near its optimum for the first monkey."""
    strengths, condition = np.array([0, 0.032, 0.064, 0.128, 0.256, 0.512]), np.arange(size) % 6
    point = np.array([10, 2, 1.5, 1.9, 0.215])

    def laws(p: jax.Array) -> wedgejax.curved.Law:
        def upper(t: jax.Array) -> jax.Array:
            return p[2] * jnp.exp(-p[3] * t)

        solve = partial(wedgejax.curved.solve, lambda t: -upper(t), upper, 2.0, leak=p[1])
        return jax.vmap(lambda drift: solve(drift=drift))(p[0] * strengths)[condition]

    time, side = jax.device_get(jax.jit(lambda p: laws(p).sample_exit(jax.random.key(0)))(point))
    time = time + point[4]

    def log_likelihood(p: jax.Array) -> jax.Array:
        return jnp.log(0.98 * laws(p).exit_density(time - p[4], side=side) + 0.005).sum()

    def by_pyddm(step: float) -> Callable[[], float]:
        model = pyddm.gddm(
            drift=lambda x, strength: point[0] * strength - point[1] * x,
            bound=lambda t: point[2] * np.exp(-point[3] * t),
            nondecision=point[4],
            conditions=["strength"],
            dx=step,
            dt=step,
        )
        table = np.column_stack([time, side == 1, strengths[condition]])
        sample = pyddm.Sample.from_numpy_array(table, ["strength"])
        loss = pyddm.LossLikelihood(sample, required_conditions=["strength"], dt=step, T_dur=2.0)
        return lambda: -loss.loss(model)

    value, gradient = (
        partial(jax.jit(f), point) for f in (log_likelihood, jax.value_and_grad(log_likelihood))
    )
    steps = 0.005, 0.0005
    theirs = [*map(by_pyddm, steps)]
    own, with_gradient, *others = seconds(value, gradient, *theirs, repeats=5) * 1e3
    print(f"curved, with a leak: {own:.1f} ms, and {with_gradient:.1f} ms with the gradient")
    for step, call, other in zip(steps, theirs, others, strict=True):
        miss = abs(call() - value())
        print(f"  PyDDM, steps of {step}: {other:.0f} ms, {other / own:.1f} times as long, off by {miss:.2g}")


def curved_shares(size: int = 100_000) -> None:
    """Check the manual's translations of two more of HSSM's models, as `upper_share` does."""
    v, a, z, g, alpha, beta = 0.5, 1.2, 0.4, 0.8, 1.5, 2.0
    solve = partial(wedgejax.curved.solve, t=20.0, x0=(2 * z - 1) * a, drift=v)

    def upper(t: jax.Array) -> jax.Array:
        return a * jnp.exp(-((t / beta) ** alpha))

    models = {
        "ornstein": ({"g": g}, solve(-a, a, leak=g)),
        "weibull": ({"alpha": alpha, "beta": beta}, solve(lambda t: -upper(t), upper)),
    }
    for name, (own, law) in models.items():
        theta = {"v": v, "a": a, "z": z, "t": 0.0} | own
        is_upper = simulator(theta, model=name, n_samples=size, delta_t=2e-4, random_state=0)["choices"] == 1
        exact, error = law.exit_probability(20.0, side="upper"), is_upper.std() / size**0.5
        print(f"  upper share in {name}: {is_upper.mean():.4f} ± {error:.4f}; exactly {exact:.4f}")


if __name__ == "__main__":
    start()
    kolmogorov()
    likelihood()
    variability()
    samples()
    upper_share()
    collapsing_bounds()
    leaky_likelihood()
    curved_shares()
    designs()
