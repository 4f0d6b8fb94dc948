"""The studies whose checkpoints of version 1 are in tests/data. Their functions keep their names.

Each file holds the first 100 runs. `study_v1_whole.npz` has the moments of all 200, as the
jkf that wrote the checkpoints found them.
"""

import jax
import jax.numpy as jnp
import numpy as np

import jkf

MOMENTS = ("rmse", "bias", "nees", "nis", "predicted_std")
TRACK = {"F": [[1, 0.5], [0, 0.9]], "H": [[1, 0], [0.5, 1]], "Q": [0.1, 0.2], "R": [1.0, 2.0]}


def wandering(key):
    x, noise = jax.random.normal(key, (2, 6, 2))
    x = 0.4 * jnp.cumsum(x, axis=0)
    return x, x @ jnp.array(TRACK["H"]).T + noise


def rejections(run):
    return {"rejected": run.filtered.rejected, "miss": jnp.abs(run.filtered.mean - run.x).max()}


def swing(x, u, params):
    return x + params["dt"] * jnp.array([x[1], -jnp.sin(x[0])])


def sine(x, u, params):
    return jnp.sin(x[:1])


def arguments(name):
    track = jkf.Model(**TRACK, P0=1.0)
    match name:
        case "plain":
            return {"model": track}
        case "gated":
            options = {"gate": 0.9, "dropout": [0.1, 0.3], "statistics": rejections}
            return {"model": track, "truth": wandering} | options
        case "diffuse":
            return {"model": track.replace(diffuse=True), "truth": track, "dropout": 0.2}
        case "nonlinear":
            fields = {"Q": 0.01, "R": 0.1, "m0": [0.5, 0.0], "P0": 0.1, "params": {"dt": 0.1}}
            return {"model": jkf.NonlinearModel(swing, sine, **fields, method="unscented")}
        case "seasons":
            return {"model": jkf.models.seasonal(4, 0.1, R=1.0, P0=1.0)}
        case "float32":
            narrow = {name: np.array(value, np.float32) for name, value in TRACK.items()}
            return {"model": jkf.Model(**narrow, P0=1.0), "form": "sqrt"}
    truth = jkf.Model(F=0.5, H=1.0, Q=1.0, R=jkf.per_step([1, 2] * 3), B=1.0, P0="stationary")
    filters = jkf.stack([truth, truth.replace(Q=2.0)])
    return {"model": filters, "truth": truth, "u": np.arange(6), "gain": [[1]], "dropout": 0}


NAMES = ("plain", "gated", "diffuse", "nonlinear", "float32", "seasons", "stack")


def study(name, runs, **options):
    return jkf.monte_carlo(jax.random.key(7), steps=6, runs=runs, **arguments(name) | options)
