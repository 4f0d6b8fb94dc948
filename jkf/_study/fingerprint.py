"""Telling studies apart. Checkpoints hold these hashes, so no recipe here may ever change."""

import hashlib
import itertools
import re
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import jax
import numpy as np
from jax.typing import ArrayLike
from jaxtyping import PyTree

from jkf._model.angles import Angles
from jkf._model.base import BaseModel
from jkf._model.harmonics import as_in_version_1
from jkf._model.nonlinear import NOISES, NonlinearModel
from jkf._model.shapes import PerStep
from jkf._model.switching import SwitchingModel
from jkf._model.tracing import TracedFunction
from jkf._study.design import Design

_LINEAR = (
    *("F", "H", "m0", "P0", "G", "E", "B", "D", "Q", "R", "N"),
    *("state_offset", "measurement_offset"),
)
_NONLINEAR = ("m0", "P0", "Q", "R", "G")
_SWITCHING = ("transition", "prior")


class Fingerprint(NamedTuple):
    design: str
    """Of the key, the arrays and the options."""
    programs: str
    """Of what the user's functions compute, as this version of JAX writes it down."""
    names: str
    """Of their names, which is all that another version can compare."""
    jax: str

    def matches(self, other: "Fingerprint") -> bool:
        functions = "programs" if self.jax == other.jax else "names"
        return self.design == other.design and getattr(self, functions) == getattr(other, functions)


def _models(design: Design) -> Iterator[tuple[str, BaseModel]]:
    for role, model in (("model", design.model), ("truth", design.truth)):
        if model is not None:
            yield role, model
        if isinstance(model, SwitchingModel):
            yield from ((f"{role}.modes[{i}]", mode) for i, mode in enumerate(model.modes))


def _model_arrays(design: Design) -> Iterator[tuple[str, ArrayLike]]:
    yield ".key", design.key
    for role, model in _models(design):
        for name in _NONLINEAR if isinstance(model, NonlinearModel) else _LINEAR + _SWITCHING:
            if not isinstance(value := vars(model).get(name), str | None):
                yield f".{role}.{name}", value
        for path, leaf in jax.tree.leaves_with_path(getattr(model, "params", None)):
            yield f".{role}.params{jax.tree_util.keystr(path)}", leaf


def _options(design: Design) -> dict[str, np.ndarray]:
    gain = {".gain.values": design.gain.values} if isinstance(design.gain, PerStep) else {}
    options: dict[str, PyTree] = {".u": design.u, **(gain or {".gain": design.gain})}
    screen = design.screen
    options |= {".gate": screen and screen.limits, ".dropout": design.dropout}
    options |= {".robust": screen and screen.robust, ".mask": design.mask}
    return {path: np.asarray(value) for path, value in options.items() if value is not None}


def _name(function: Callable[..., object] | None) -> object:
    function = function.program.function if isinstance(function, TracedFunction) else function
    return getattr(function, "__qualname__", function)


def _settings(design: Design, name: Callable[..., object]) -> str:
    settings: list[object] = [
        design.steps,
        design.form,
        name(design.simulator),
        name(design.statistics),
    ]
    for _, model in _models(design):
        settings += [model.diffuse, model.varying]
        if isinstance(model, NonlinearModel):
            batch = len(model.batch_shape)
            ranks = tuple(leaf.ndim - batch for leaf in jax.tree.leaves(model.params))
            settings += [name(model.f), name(model.h), model.method, name(model.residual)]
            settings += [model.sigma_points, ranks]
            # Each of the rest counts only where it is used, so that older hashes hold.
            noises = {own: vars(model)[f"_{own}"] for own in NOISES}
            settings += [(own, name(function)) for own, function in noises.items() if function]
            if (model._angles, model.iterations) != (Angles(), 1):
                settings += [model.state_angles, model.measurement_angles, model.iterations]
    if (screen := design.screen) is not None and (len(screen.groups) > 1 or screen.patience):
        settings += [screen.groups, screen.patience]
    if design.states is not None:
        settings += ["states", design.states]
    return repr(settings)


def _hash(settings: str, arrays: Iterable[tuple[str, ArrayLike]] = ()) -> str:
    digest = hashlib.sha256(settings.encode())
    for path, array in arrays:
        digest.update(f"{path}{np.shape(array)}".encode())
        digest.update(np.asarray(array).tobytes())
    return digest.hexdigest()


def fingerprint(design: Design) -> Fingerprint:
    """Equal for designs whose runs are the same."""
    options = [(path, array.astype(np.float64)) for path, array in _options(design).items()]
    parts = jax.tree.leaves(design, is_leaf=lambda part: isinstance(part, TracedFunction))
    return Fingerprint(
        _hash(_settings(design, lambda f: f is not None), [*_model_arrays(design), *options]),
        _hash(repr([part.digest() for part in parts if isinstance(part, TracedFunction)])),
        _hash(re.sub(r" at 0x[0-9a-fA-F]+", "", _settings(design, _name))),
        jax.__version__,
    )


def fingerprints_of_version_1(design: Design) -> Iterator[str]:
    """It knew functions by name, and hashed each option in whichever type it had come in.
    Ready-made seasons were rounded otherwise."""

    def in_each_type(path: str, array: np.ndarray) -> list[tuple[str, np.ndarray]]:
        types = [array.dtype.name, "f8", "f4", "f2", "i8", "i4", "b1"]
        with np.errstate(all="ignore"):
            casts = [array.astype(dtype) for dtype in types]
        return [(path, cast) for cast in casts if (cast == array).all()]

    settings, arrays = _settings(design, _name), list(_model_arrays(design))
    seasons = [
        (path, as_in_version_1(np.asarray(a)) if path.endswith(".F") else a) for path, a in arrays
    ]
    for options in itertools.product(*itertools.starmap(in_each_type, _options(design).items())):
        yield from (_hash(settings, [*own, *options]) for own in (arrays, seasons))
