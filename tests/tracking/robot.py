"""A wheeled robot whose heading passes π. Its functions suit NumPy and JAX alike."""

import jax.numpy as jnp
import numpy as np

import jkf

STEPS = 30
Q, P0, M0 = np.diag([0.04, 0.01]), np.diag([0.3, 0.2, 0.05]), [0.0, 0.0, 3.0]
U = np.column_stack([np.ones(STEPS), 0.3 * np.cos(np.arange(STEPS) / 3)])


def library(x):
    return np if isinstance(x, np.ndarray) else jnp


def loading(x, *_):
    xp = library(x)
    return xp.array([[xp.cos(x[2]), 0], [xp.sin(x[2]), 0], [0, 1]])


def drive(x, u, *_):
    return x + loading(x) @ u


def sense(x, *_):
    return x


def sensor_noise(x, u, *_):
    return library(x).array([0.1 + 0.01 * x[0] ** 2, 0.2 * u[0], 0.02])


def robot(**changes):
    fields = {"f": drive, "h": sense, "Q": Q, "R": sensor_noise, "G": loading, "m0": M0, "P0": P0}
    return jkf.NonlinearModel(**fields | changes)
