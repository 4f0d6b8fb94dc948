"""Tracking by range and bearing, as the target crosses the bearing ±π."""

import jax
import jax.numpy as jnp
import numpy as np

import jkf

jax.config.update("jax_enable_x64", True)

motion = jkf.models.constant_velocity(2, density=1e-3)


def move(x, u, params):
    return motion.F @ x


def sense(x, u, params):
    return jnp.array([jnp.hypot(x[0], x[1]), jnp.arctan2(x[1], x[0])])


prior = {"m0": [-100, 10, 0, -0.3], "P0": [4, 4, 0.01, 0.01]}
radar = jkf.NonlinearModel(move, sense, motion.Q, R=[1.0, 0.03**2], measurement_angles=[1], **prior)
states, y = jkf.simulate(jax.random.key(0), radar, steps=80, runs=100)

errors = {}
for name, model in {
    "extended": radar,
    "unscented": radar.replace(method="unscented"),
    "extended, with no angle declared": radar.replace(measurement_angles=[]),
}.items():
    errors[name] = np.sqrt(np.mean((jkf.filter(model, y, keep="mean").mean - states)[..., :2] ** 2))
    print(f"{name}: position error {errors[name]:.2f}")
