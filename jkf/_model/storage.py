"""Models on disk: one `.npz` of plain arrays, with a format version and no pickle."""

import os
import stat
import uuid
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path

import jax
import numpy as np
from jaxtyping import PyTree

from jkf._model.arrays import as_array, concrete
from jkf._model.base import STATIONARY
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.shapes import per_step
from jkf._model.status import warn

FORMAT_VERSION = 2
"""The newest. 2 adds `m0="stationary"`; any other file is written as 1, which every jkf reads."""
_KINDS: dict[str, type[Model] | type[ContinuousModel]] = {
    "Model": Model,
    "ContinuousModel": ContinuousModel,
}


def _take_permissions(draft: Path, old: os.stat_result) -> None:
    if hasattr(os, "chown"):
        for owner in ((-1, old.st_gid), (old.st_uid, -1)):
            with suppress(OSError):  # not everyone may give a file away
                os.chown(draft, *owner)
    with suppress(OSError):  # some file systems have no modes
        draft.chmod(stat.S_IMODE(old.st_mode))


def write_archive(
    path: str | os.PathLike[str], kind: str, arrays: Mapping[str, PyTree], version: int = 1
) -> None:
    """The path holds the old file or the whole new one, whenever the process dies."""
    path = Path(path).resolve()
    for name, value in arrays.items():
        # NumPy would pickle objects, and write a type such as bfloat16 as nameless bytes.
        if (dtype := np.asarray(value).dtype).hasobject or dtype.isbuiltin == 2:
            raise ValueError(
                f"{path} is not written, because {name} holds {dtype}, which could not be read "
                "back. Use float32 or float64."
            )
    old = path.stat() if path.exists() else None
    if old is not None and not stat.S_ISREG(old.st_mode):
        fault = IsADirectoryError if path.is_dir() else OSError
        raise fault(f"path must name a plain file, but {path} is something else.")
    draft = path.with_name(f".{path.name[:32]}.{uuid.uuid4().hex}")
    try:
        # Private until it has the old file's permissions.
        with open(draft, "xb", opener=partial(os.open, mode=0o600 if old else 0o666)) as file:
            np.savez(file, format_version=version, kind=kind, **arrays)
            file.flush()
            os.fsync(file.fileno())
        if old is not None:
            _take_permissions(draft, old)
        draft.replace(path)
    finally:
        draft.unlink(missing_ok=True)


@contextmanager
def read_archive(path: str | os.PathLike[str]) -> Iterator[dict[str, np.ndarray]]:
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


def _rebuild(kind: str, arrays: Mapping[str, PyTree]) -> Model | ContinuousModel:
    """A model from its stored arrays, checked like any new one."""
    if kind not in _KINDS:
        raise ValueError(f"it holds a {kind}, not a model")
    given = dict.fromkeys(_KINDS[kind].ARRAYS) | {
        name: arrays[name] for name in arrays["fields"].tolist()
    }
    given |= {name: per_step(arrays[name]) for name in arrays["varying"].tolist()}
    given |= {"P0": STATIONARY} if arrays["stationary"] else {}
    given |= {"m0": STATIONARY} if arrays.get("stationary_mean") else {}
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
            "Store its arrays, or each of its linear modes: functions would need pickle."
        )
    fields = {name: concrete(as_array(name, a)) for name, a in model._in_full()._arrays().items()}
    if any(value is None for value in fields.values()):
        raise ValueError("model is traced, so it has no values to save. Save it outside jit.")
    arrays = fields | {
        "fields": np.array(list(fields)),
        "varying": np.array(model.varying, str),
        "diffuse": np.array(model.diffuse),
        "stationary": np.array(model.P0 is STATIONARY),
        "batch_shape": np.array(model.batch_shape, int),
    }
    if model.m0 is STATIONARY:
        arrays["stationary_mean"] = np.array(True)
    _rebuild(kind, arrays)  # never write what would not load
    write_archive(path, kind, arrays, version=2 if model.m0 is STATIONARY else 1)


def load(path: str | os.PathLike[str]) -> Model | ContinuousModel:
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
