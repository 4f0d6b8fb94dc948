"""A study's sums on disk.

Version 2 names each sum, and knows functions by what they compute. Version 1 numbered the sums,
knew functions by name, and kept nothing about a gate.
"""

import os
from collections.abc import Callable, Iterable

import jax
import numpy as np

from jkf._model.storage import read_archive, write_archive
from jkf._study.design import Design
from jkf._study.fingerprint import Fingerprint, fingerprint, fingerprints_of_version_1
from jkf._study.sums import Total

VERSION = 2
_MOST_RUNS_TO_REPEAT = 2**16

Path = str | os.PathLike[str]
SumRuns = Callable[[int, int], Total]
"""The sums of the runs in a half-open range."""


def _names(total: Total) -> list[str]:
    paths = [path for path, _ in jax.tree.leaves_with_path(total)]
    return [jax.tree_util.keystr(path, simple=True, separator=".") for path in paths]


def save(path: Path, design: Design, first: int, done: int, total: Total) -> None:
    sums = dict(zip(_names(total), map(np.asarray, jax.tree.leaves(total)), strict=True))
    header = {"study_version": VERSION, "design": fingerprint(design), "span": [first, done]}
    if jax.process_index() == 0:
        write_archive(path, "Study", sums | header)


def _filled(like: Total, sums: Iterable[np.ndarray | None]) -> Total | None:
    """The sums in the places of `like`, or None if they do not fit."""
    (leaves, tree), sums = jax.tree.flatten(like), list(sums)
    found = [None if a is None else (a.shape, a.dtype) for a in sums]
    return jax.tree.unflatten(tree, sums) if found == [(a.shape, a.dtype) for a in leaves] else None


def _read_version_1(arrays: dict[str, np.ndarray], like: Total) -> Total | None:
    """Its sums came in the order of today's fields, which has to stay."""
    like = Total(*(sums._replace(locked_out=None, ungated=None) for sums in like))
    count = sum(name.startswith("sum_") for name in arrays)
    return _filled(like, (arrays.get(f"sum_{i}") for i in range(count)))


def _migrated(old: Total, design: Design, first: int, done: int, sum_runs: SumRuns) -> Total:
    """Some runs are repeated for what the file lacks, so that a long study still goes on at once.

    Version 1 also failed sound runs with singular covariances: a short study is cleared of that.
    """
    repeated = min(done, first + _MOST_RUNS_TO_REPEAT)
    if repeated == done and old.value.failed.any():
        return sum_runs(first, done)
    if design.screen is None:
        return old
    pairs = zip(old, sum_runs(first, repeated), strict=True)
    return Total(*(a._replace(locked_out=b.locked_out, ungated=b.ungated) for a, b in pairs))


def restore(
    path: Path, design: Design, first: int, end: int, sum_runs: SumRuns
) -> tuple[int, Total]:
    """How far the study had come, and its sums."""
    like = jax.eval_shape(lambda: sum_runs(first, first + 1))
    with read_archive(path) as arrays:
        version, (saved_first, done) = int(arrays.get("study_version", 1)), arrays["span"].tolist()
        hashes = np.atleast_1d(arrays["design"]).tolist()
        same = (
            fingerprint(design).matches(Fingerprint(*hashes))
            if version == VERSION
            else version == 1 and hashes[0] in fingerprints_of_version_1(design)
        )
    if version > VERSION:
        raise ValueError(
            f"{path} is a checkpoint of version {version}, but this jkf reads up to {VERSION}. "
            "Upgrade jkf."
        )
    if version == 1:
        total = _read_version_1(arrays, like)
    else:
        total = _filled(like, map(arrays.get, _names(like)))
    if not same or total is None or saved_first != first or done > end:
        raise ValueError(
            f"{path} is the checkpoint of another study, or of more runs: it holds runs "
            f"{saved_first} to {done}. Repeat the call that made it, or choose another path."
        )
    return done, _migrated(total, design, first, done, sum_runs) if version == 1 else total
