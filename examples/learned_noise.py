"""A small Flax network predicts each step's R from features, trained through the filter."""

import jax
import jax.numpy as jnp
import optax
from flax import linen as nn

import jkf

SERIES, STEPS = 48, 200
keys = jax.random.split(jax.random.key(0), 3)
tracker = jkf.models.constant_velocity(density=0.05, P0=10.0)


def with_noise(variances):
    return tracker.replace(R=jkf.per_step(variances[..., None], diagonal=True))


# The sensor is noisy when its first feature is large in size. The second is a decoy.
features = jax.random.normal(keys[0], (SERIES, STEPS, 2))
y = jkf.simulate(keys[1], with_noise(0.1 + 4 * features[..., 0] ** 2), STEPS)[1]
train, test = slice(0, 32), slice(32, None)

network = nn.Sequential([nn.Dense(16), nn.tanh, nn.Dense(1)])


def loss(weights, part):
    variances = jkf.positive(network.apply(weights, features[part])[..., 0])
    return -jnp.mean(jkf.log_likelihood(with_noise(variances), y[part])) / STEPS


@jax.jit
def step(weights, state):
    changes, state = optimizer.update(jax.grad(loss)(weights, train), state)
    return optax.apply_updates(weights, changes), state


optimizer, weights = optax.adam(0.03), network.init(keys[2], features[0])
state = optimizer.init(weights)
for _ in range(200):
    weights, state = step(weights, state)

# The constant is fitted to the held-out series themselves, so no constant could do better.
constant = jkf.fit(tracker, y[test], free="R")
scores = {"network": -loss(weights, test), "best constant": constant.log_likelihood / y[test].size}
for name, score in scores.items():
    print(f"{name}: held-out log-likelihood {score:.3f} a step")
