# ruff: noqa: C408
"""Random problems for `wedgejax.curved`. All have one form, so that they share a compiled program."""

import jax.numpy as jnp
import numpy as np

PLAIN = {
    **{"size": 1, "floor": 1, "scale": 1, "shape": 1, "slope": 0, "root": 0, "mixture": 0, "offset": 1},
    **{"bump": 0, "middle": 0.5, "width": 0.1, "kink": 0, "kink_at": 0.5},
    **{"has_lower": 1, "is_mirrored": 1, "lower": 1, "lower_slope": 0},
    **{"drift": 0, "pulse": 0, "peak": 0.1, "wave": 0, "frequency": 1, "drift_step": 0, "step_at": 0.5},
    **{"sigma": 1, "sigma_wave": 0, "sigma_step": 0, "leak": 0, "x0": 0, "spread": 0, "t": 1, "declared": 0},
}


def problem(p):
    """The keywords of `solve`."""

    def upper(t):
        weibull = p["size"] * (p["floor"] + (1 - p["floor"]) * jnp.exp(-((t / p["scale"]) ** p["shape"])))
        later = t + p["offset"]
        roots = jnp.sqrt(later) * (p["root"] + p["mixture"] * jnp.sqrt(jnp.log(later / p["offset"]) + 6))
        bump = p["bump"] * jnp.exp(-(((t - p["middle"]) / p["width"]) ** 2))
        return weibull + roots + bump + p["slope"] * t + p["kink"] * jnp.maximum(t - p["kink_at"], 0)

    def lower(t):
        curve = jnp.where(p["is_mirrored"] > 0, -upper(t), -p["lower"] - p["lower_slope"] * t)
        return jnp.where(p["has_lower"] > 0, curve, -np.inf)

    def drift(t):
        pulse = p["pulse"] / p["peak"] * jnp.exp(1 - t / p["peak"]) * (1 - t / p["peak"])
        step = jnp.where(t > p["step_at"], p["drift_step"], 0)
        return p["drift"] + pulse + p["wave"] * jnp.sin(p["frequency"] * t) + step

    def sigma(t):
        step = jnp.where(t > p["step_at"], p["sigma_step"], 0)
        return p["sigma"] * (1 + p["sigma_wave"] * jnp.sin(p["frequency"] * t)) * jnp.exp(step)

    starts = p["x0"] + p["spread"] * jnp.arange(-1, 2, dtype=p["x0"].dtype)
    breaks = jnp.where(p["declared"] > 0, jnp.stack([p["kink_at"], p["step_at"]]), -1)
    curves = {"lower": lower, "upper": upper, "drift": drift, "sigma": sigma}
    return curves | {"t": p["t"], "leak": p["leak"], "x0": starts, "breaks": breaks}


def draw(random):
    """One problem from each family, by name. The numbers are exact in float32."""
    even = random.uniform

    def log(low, high):
        return np.exp(even(np.log(low), np.log(high)))

    def coin():
        return random.integers(2)

    def sign():
        return 2 * coin() - 1

    leak = log(0.1, 100)
    kink = {"size": even(0.4, 1.5), "kink": sign() * log(0.01, 6), "kink_at": even(0.02, 0.98)}
    step = {"step_at": even(0.02, 0.98), "sigma_step": even(-1, 1) * coin(), "drift_step": even(-4, 4)}
    families = {
        "lines": dict(
            size=log(0.1, 3), lower=log(0.1, 3), slope=even(-2, 2), lower_slope=even(-2, 2), is_mirrored=0,
            drift=even(-3, 3), t=log(0.1, 10),
        ),
        "leak and collapse": dict(
            size=even(0.5, 10), floor=0, scale=1 / even(0.1, 10), drift=even(0, 10), leak=even(-10, 10),
            t=1.65,
        ),
        "Weibull": dict(
            size=even(0.5, 2.5), floor=even(0, 0.6) * coin(), scale=log(0.3, 5), shape=log(0.5, 5),
            drift=even(-3, 3), x0=even(-0.3, 0.3), t=even(2, 8),
        ),
        "pulse": dict(
            size=even(0.4, 1.5), drift=even(0, 5), pulse=even(-0.6, 0.6), peak=log(0.02, 0.3),
            spread=even(0, 0.35), t=2,
        ),
        "neuron": dict(
            has_lower=0, drift=even(0.3, 1.5), wave=even(0, 1), frequency=log(1, 8), sigma=log(0.15, 1),
            leak=1, t=even(2, 8),
        ),
        "confidence sequence": dict(
            size=0, mixture=1, offset=log(0.1, 10), drift=0.2 * coin(), t=log(10, 1e6)
        ),
        "root": dict(size=0, root=even(0.5, 3), offset=log(1e-3, 1), has_lower=coin(), t=log(1, 100)),
        "near start": dict(floor=even(0, 1), x0=1 - log(1e-6, 0.1), drift=even(-3, 3), leak=even(-1, 2), t=2),
        "strong drift": dict(
            size=even(1, 3), floor=even(0.2, 1), drift=sign() * log(10, 300), leak=even(0, 3),
            spread=even(0, 0.3) * coin(), t=log(0.3, 3),
        ),
        "long leak": dict(
            leak=leak, size=even(1, 3) / leak**0.5, has_lower=coin(), t=even(50, 150) / leak,
            drift=even(-0.3, 0.3) * leak**0.5,
        ),
        "waving sigma": dict(sigma_wave=even(0, 0.7), frequency=log(1, 15), sigma=log(0.3, 2), is_mirrored=0),
        "spike": dict(size=1.5, bump=even(-1.3, 1), middle=even(0.1, 0.9), width=log(0.005, 0.2)),
        "breaks": kink | step | dict(declared=1, is_mirrored=coin(), leak=even(-1, 2) * coin()),
        "undeclared kink": kink | dict(is_mirrored=coin()),
        "undeclared step": step | dict(size=even(0.5, 1.5)),
    }  # fmt: skip
    return {name: {k: np.float32(x) for k, x in (PLAIN | own).items()} for name, own in families.items()}


def exits(solve, p, tolerance):
    """The exits through each side by 280 times, and the estimate of their error."""
    law = solve(**problem(p), tolerance=tolerance)
    times = p["t"] * np.append(np.geomspace(1e-12, 0.01, 80), np.linspace(0.01, 1, 200)).astype(p["t"].dtype)
    return law.exit_probability(times[:, None], side=np.array([0, 1])), law.error


def in_type(p, dtype, **changes):
    return {name: np.asarray(x, dtype) for name, x in (p | changes).items()}
