"""Models on disk: one `.npz` of plain arrays, with a format version and no pickle."""

import os
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jkf._model.arrays import concrete
from jkf._model.base import STATIONARY
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.shapes import per_step
from jkf._model.status import warn

FORMAT_VERSION = 1
_KINDS: dict[str, Any] = {"Model": Model, "ContinuousModel": ContinuousModel}


def write_archive(path: str | os.PathLike[str], kind: str, arrays: Mapping[str, Any]) -> None:
    """The path holds the old file or the whole new one, whenever the process dies."""
    path = Path(path).resolve()
    draft = path.with_name(f".{path.name}.{uuid.uuid4().hex}")
    try:
        with draft.open("xb") as file:
            np.savez(file, format_version=FORMAT_VERSION, kind=kind, **arrays)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def read_archive(path: str | os.PathLike[str]) -> Iterator[dict[str, Any]]:
    """The arrays of a file. What goes wrong in making sense of them is blamed on the file."""
    faults = (
        KeyError,
        TypeError,
        ValueError,
        EOFError,
        OSError,
        RuntimeError,
        zipfile.BadZipFile,
        zlib.error,
    )

    def damaged(error: Exception) -> ValueError:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        return ValueError(f"{path} is damaged, or is not this kind of jkf file: {cause}")

    with open(path, "rb") as file:
        try:
            with zipfile.ZipFile(file) as archive:
                if (member := archive.testzip()) is not None:
                    raise ValueError(f"{member} fails its checksum")
            file.seek(0)
            arrays = dict(np.load(file, allow_pickle=False))
            version = int(arrays.pop("format_version"))
        except faults as error:
            raise damaged(error) from error
    if version > FORMAT_VERSION:
        raise ValueError(
            f"{path} has format version {version}, but this jkf reads up to {FORMAT_VERSION}. "
            "Upgrade jkf."
        )
    try:
        yield arrays
    except faults as error:
        raise damaged(error) from error


def _rebuild(kind: str, arrays: Mapping[str, Any]) -> Any:
    """A model from its stored arrays, checked like any new one."""
    if kind not in _KINDS:
        raise ValueError(f"it holds a {kind}, not a model")
    given = dict.fromkeys(_KINDS[kind].ARRAYS) | {
        name: arrays[name] for name in arrays["fields"].tolist()
    }
    given |= {name: per_step(given[name]) for name in arrays["varying"].tolist()}
    given |= {"P0": STATIONARY} if arrays["stationary"] else {}
    model = object.__new__(_KINDS[kind])
    model._assign(given | {"diffuse": arrays["diffuse"]}, tuple(arrays["batch_shape"].tolist()))
    return model


def save(path: str | os.PathLike[str], model: Model | ContinuousModel) -> None:
    """Write a model, or a batch of them, to exactly this path. `load` reads it back.

    >>> jkf.save(folder / "level.npz", jkf.models.local_level(2.0))
    >>> jkf.load(folder / "level.npz").Q.tolist()
    [[2.0]]
    """
    kind = type(model).__name__
    if kind not in _KINDS:
        raise ValueError(
            f"save(path, model) takes a Model or ContinuousModel, not a {kind}. "
            "A model with functions cannot be stored without pickle: store its arrays."
        )
    fields = {name: concrete(value) for name, value in model._arrays().items()}
    if any(value is None for value in fields.values()):
        raise ValueError("model is traced, so it has no values to save. Save it outside jit.")
    arrays = fields | {
        "fields": np.array(list(fields)),
        "varying": np.array(model.varying, str),
        "diffuse": np.array(model.diffuse),
        "stationary": np.array(model.P0 is STATIONARY),
        "batch_shape": np.array(model.batch_shape, int),
    }
    _rebuild(kind, arrays)  # never write what would not load
    write_archive(path, kind, arrays)


def load(path: str | os.PathLike[str]) -> Any:
    """Read what `save` wrote, bit for bit. A damaged or newer file raises `ValueError`.

    >>> jkf.save(folder / "arma.npz", jkf.models.arma([0.5]))
    >>> jkf.load(folder / "arma.npz").P0
    'stationary'
    """
    with read_archive(path) as arrays:
        model = _rebuild(str(arrays["kind"]), arrays)
    stored = arrays["H"].dtype
    if jax.dtypes.canonicalize_dtype(stored) != stored:
        warn(
            f"{path} holds float64, which is rounded because JAX's 64-bit mode is off. "
            "Call jax.config.update('jax_enable_x64', True) at start-up."
        )
    return model
