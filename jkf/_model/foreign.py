"""Models from the system objects of scipy.signal and python-control, read by their attributes."""

from collections.abc import Iterator, Sequence, Set
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from jkf._linalg.products import mm, sandwich, symmetrize
from jkf._model.arrays import as_array
from jkf._model.continuous import ContinuousModel
from jkf._model.frames import is_from
from jkf._model.linear import Model
from jkf._model.shapes import FieldLike
from jkf._types import Numeric


def _matrices(system: Any) -> tuple[list[np.ndarray], bool]:
    """A, B, C and D, and whether time is continuous."""
    space = system if hasattr(system, "A") or not hasattr(system, "to_ss") else system.to_ss()
    if not all(hasattr(space, name) for name in (*"ABCD", "dt")):
        raise ValueError(
            "system must be a linear system of scipy.signal or python-control, "
            f"but it is a {type(system).__name__}."
        )
    if space.dt is None and hasattr(space, "isctime"):
        raise ValueError("system has dt=None, which leaves its kind of time open. Set dt.")
    # scipy tells the two kinds of time apart by class, and lets a discrete dt be None.
    continuous = not (space.dt or is_from(system, "scipy.signal", "dlti"))
    matrices = [as_array(f"system.{name}", getattr(space, name)) for name in "ABCD"]
    return [np.asarray(matrix, float) for matrix in matrices], continuous


def _read_noise_inputs(noise_inputs: object, inputs: int) -> list[int]:
    if noise_inputs is None:
        return []
    given = as_array(
        "noise_inputs",
        list(noise_inputs) if isinstance(noise_inputs, Set | Iterator) else noise_inputs,
    )
    if given.ndim == 0 and given.dtype.kind in "iub" and 0 <= given <= inputs:
        return list(range(inputs - int(given), inputs))
    if given.ndim == 1 and (given.dtype.kind in "iu" or not given.size):
        listed = given.tolist()
        if set(listed) <= set(range(inputs)) and len(set(listed)) == len(listed):
            return listed
    raise ValueError(
        f"noise_inputs must count some of the {inputs} inputs, or list their numbers, "
        f"but it is {noise_inputs}."
    )


def from_system(
    system: Any,
    Q: FieldLike,
    R: FieldLike,
    N: FieldLike | None = None,
    *,
    noise_inputs: int | Sequence[int] | None = None,
    m0: Numeric | None = None,
    P0: Numeric | None = None,
) -> Model | ContinuousModel:
    """A model of a scipy.signal or python-control system. Without `P0`, the prior is diffuse.

    By default all inputs are known, and w acts on the states directly. `noise_inputs` lists the
    inputs that are w instead, or counts them from the end, as MATLAB's `kalman` does; their
    columns of D then feed w into the measurement. For a continuous system, R is a density.

    >>> from scipy import signal
    >>> plant = signal.dlti([[0.5]], [[1.0, 2.0]], [[1.0]], [[0.0, 3.0]])
    >>> model = jkf.from_system(plant, Q=1.0, R=1.0, noise_inputs=1)
    >>> model.G.item(), model.R.item(), model.N.item()
    (2.0, 10.0, 3.0)
    """
    (a, b, c, d), continuous = _matrices(system)
    noisy = _read_noise_inputs(noise_inputs, b.shape[1])
    known = [i for i in range(b.shape[1]) if i not in noisy]
    fields: dict[str, PyTree] = {"H": c, "Q": Q, "N": N, "m0": m0, "P0": P0, "diffuse": P0 is None}
    fields |= {name: x[:, known] for name, x in (("B", b), ("D", d)) if x[:, known].any()}
    fields["G"] = b[:, noisy] if noisy else None
    model: Model | ContinuousModel = (
        ContinuousModel(A=a, R_density=R, **fields) if continuous else Model(F=a, R=R, **fields)
    )
    if not d[:, noisy].any():
        return model
    if model.varying:
        raise ValueError("Noise that feeds the measurement needs a constant Q, R and N.")

    # The measurement's noise is then feed w + v.
    name, feed = "R_density" if continuous else "R", jnp.asarray(d[:, noisy], model.Q.dtype)
    cross = 0 * feed.T if model.N is None else model.N
    total = symmetrize(vars(model)[name] + sandwich(feed, model.Q) + 2 * mm(feed, cross))
    return model.replace(**{name: total, "N": mm(model.Q, feed.T) + cross})
