"""Estimating a model's parameter online, as an extra state that never moves."""

import jax
import jax.numpy as jnp

import jkf

jax.config.update("jax_enable_x64", True)

TRUE_DECAY = 0.8
u = jnp.sin(0.2 * jnp.arange(400))
truth = jkf.Model(F=TRUE_DECAY, B=1.0, H=1.0, Q=0.01, R=0.25, P0=1.0)
y = jkf.simulate(jax.random.key(0), truth, len(u), u)[1]


def move(x, u, params):
    level, decay = x
    return jnp.array([decay * level + u[0], decay])


model = jkf.NonlinearModel(
    move, lambda x, u, params: x[0], Q=[0.01, 0], R=0.25, m0=[0, 0.5], P0=[1, 0.1]
)
out = jkf.filter(model, y, u)
decay, deviation = out.mean[-1, 1], jnp.sqrt(out.cov[-1, 1, 1])
print(f"decay {decay:.4f} ± {deviation:.4f}, truly {TRUE_DECAY}")
