"""Running a study: block by block, with a progress bar and a checkpoint between them."""

import dataclasses
import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple, TypeAlias, overload

import jax
import numpy as np
from jax import Array
from jax.experimental import multihost_utils
from jaxtyping import PyTree

from jkf._inference.gating import GateLike
from jkf._loop.progress import progress_bar, someone_is_watching
from jkf._model.arrays import as_count, concrete
from jkf._model.data import warn_of_rounding
from jkf._model.placing import is_traced
from jkf._model.shapes import FieldLike
from jkf._model.status import EXPLANATIONS, Status, warn
from jkf._model.switching import DiscreteModel
from jkf._study.blocks import added, block_total, usable_mesh
from jkf._study.checkpoint import restore, save
from jkf._study.chi_squared import read_false_alarm
from jkf._study.chunks import default_chunk
from jkf._study.comparison import Comparison
from jkf._study.design import Candidate, Design, Run, Simulator, World, read_design
from jkf._study.study import Study
from jkf._study.sums import Total
from jkf._types import Numeric

Single: TypeAlias = DiscreteModel | Candidate
Several: TypeAlias = Sequence[Single] | Mapping[str, Single]

_ROUNDS_IN_A_BLOCK = 128


def _warn_about(study: Study, name: str | None) -> None:
    of = "" if name is None else f" of {name!r}"
    failed, locked = concrete(study.failed), study._sums.locked_out
    if failed is not None and failed.any():
        warn(
            f"{failed.max()} of {study.runs} runs{of} failed, and are left out of the means. "
            "study.replay(i).filtered.status tells why."
        )
    # Even a right model locks a gate out now and then, which only the summary mentions.
    if locked is not None and (counts := concrete(locked)) is not None and counts.any():
        often = counts > study.false_alarm * study.runs
        if (often | ((counts > 0) & ~np.asarray(study.consistent))).any():
            warn(
                f"LOCKED_OUT in {counts.max()} of {study.runs} runs{of}, which stay in the means: "
                f"{EXPLANATIONS[Status.LOCKED_OUT]}."
            )
    if study._sums.magnitude is not None:
        magnitude = study._mean(study._sums.magnitude)
        warn_of_rounding(study._design.model, magnitude, "The study is in float32")


class _Running(NamedTuple):
    """How the runs are carried out, which changes nothing in them."""

    numbers: range
    chunk: int | None
    mesh: jax.sharding.Mesh | None
    checkpoint: str | os.PathLike[str] | None
    progress: bool | None


def _total(design: Design, running: _Running, title: str) -> Total | None:
    numbers, chunk, mesh, checkpoint, progress = running
    first, end, runs = numbers.start, numbers.stop, len(numbers)
    devices = 1 if mesh is None else mesh.size
    needed = math.ceil(runs / devices)
    chunk = default_chunk(design, needed) if chunk is None else as_count("chunk", chunk)
    if chunk > 2**31:
        raise ValueError(f"chunk must be at most 2**31, but it is {chunk}.")

    rounds = _ROUNDS_IN_A_BLOCK
    if is_traced(design):
        if checkpoint is not None or progress:
            raise ValueError("checkpoint and progress need a study outside jit, vmap and grad.")
        rounds, progress = math.ceil(runs / devices / chunk), False

    stride = chunk * rounds * devices

    def block(start: int, end: int) -> Total:
        return block_total(design, start, end, chunk, rounds, mesh)

    def sum_runs(first: int, end: int) -> Total:
        return functools.reduce(added, (block(i, end) for i in range(first, end, stride)))

    done, total = first, None
    if checkpoint is not None and os.path.exists(checkpoint):
        done, total = restore(checkpoint, design, first, end, sum_runs)
    if checkpoint is not None and jax.process_count() > 1:
        multihost_utils.assert_equal(done, "All hosts must see the same checkpoint file.")
    shown = someone_is_watching() if progress is None else progress
    with progress_bar(shown, total=runs, initial=done - first, desc=title, unit=" runs") as bar:
        while done < end:
            part, size = block(done, end), min(stride, end - done)
            total, done = added(part, total), done + size
            if checkpoint is not None:
                save(checkpoint, design, first, done, total)
            concrete(total.value.good)  # waits, so that the bar is true and Ctrl-C is heard
            bar.update(size)

    return total


def _read_candidates(
    given: Single | Several, usual: dict[str, PyTree]
) -> dict[str | None, Candidate]:
    """By name. One that is not compared with others has none."""
    named: dict[str | None, PyTree] = {None: given}
    if isinstance(given, Mapping):
        named = {str(name): own for name, own in given.items()}
    elif isinstance(given, list | tuple):
        named = {f"design {number}": own for number, own in enumerate(given)}
    if not named:
        raise ValueError("model must hold at least one design, but it is empty.")

    def filled(own: Candidate) -> Candidate:
        unset = {name: value for name, value in usual.items() if getattr(own, name) is None}
        return dataclasses.replace(own, **unset)

    return {
        name: filled(own if isinstance(own, Candidate) else Candidate(own))
        for name, own in named.items()
    }


@overload
def monte_carlo(
    key: Array, model: Single, steps: int, runs: int, u: Numeric | None = None, **options: PyTree
) -> Study: ...
@overload
def monte_carlo(
    key: Array, model: Several, steps: int, runs: int, u: Numeric | None = None, **options: PyTree
) -> Comparison: ...
def monte_carlo(  # type: ignore[misc]
    key: Array,
    model: Single | Several,
    steps: int,
    runs: int,
    u: Numeric | None = None,
    *,
    truth: DiscreteModel | Simulator | None = None,
    form: str = "joseph",
    gate: GateLike | None = None,
    robust: Numeric | None = None,
    gain: FieldLike | None = None,
    dropout: Numeric | None = None,
    mask: Numeric | None = None,
    statistics: Callable[[Run], PyTree] | None = None,
    false_alarm: float = 0.01,
    first_run: int = 0,
    chunk: int | None = None,
    mesh: jax.sharding.Mesh | None = None,
    checkpoint: str | os.PathLike[str] | None = None,
    progress: bool | None = None,
) -> Study | Comparison:
    """Simulate, filter and reduce many runs: is the filter consistent, and how good is it?

    Args:
        key: With a run's number, it fixes that run's noise.
        model: The filter's model. A batch of them is compared on the same draws. So is a list or
            dict of models and `Candidate`s of any kinds, which gives a `Comparison`.
        steps: The length of a run.
        runs: How many. Memory does not grow with them.
        u: Inputs, for the filter and a `truth` model.
        truth: What makes the data: by default the first `model`, or another model, or a
            function from a key to one run's `(x, y)` or `(x, y, u)`.
        form: As in `filter`.
        gate: As in `filter`.
        robust: As in `filter`.
        gain: As in `filter`.
        dropout: The chance that a step's measurement is lost, or one chance for each sensor.
        mask: The sensors' schedule, `(T, m)`: True where one is read.
        statistics: A function from a `Run` to a pytree of arrays, to be averaged over the runs.
        false_alarm: The chance of calling a correct filter inconsistent.
        first_run: The number of the first run, for studies that will be merged.
        chunk: How many runs a device takes at once. It changes the result only by rounding.
        mesh: A `jax.sharding.Mesh` to spread the runs over, on one host or many.
        checkpoint: A file that keeps the sums so far. The same call goes on from it. Designs
            that are compared have one each: `study.0.npz` and so on, for `study.npz`.
        progress: Whether to show a bar. By default, only on a terminal or in a notebook.

    >>> model = jkf.Model(F=1.0, H=1.0, Q=1.0, R=1.0, P0=1.0)
    >>> study = jkf.monte_carlo(jax.random.key(0), model, steps=20, runs=2000)
    >>> bool(study.consistent), study.rmse.shape
    (True, (20, 1))
    """
    usual = {"gate": gate, "robust": robust, "gain": gain, "form": form}
    candidates = _read_candidates(model, usual)
    source = next(iter(candidates.values())).model if truth is None else truth
    world, designs = World(key, steps, u, source, dropout, mask), {}
    for name, candidate in candidates.items():
        try:
            designs[name] = read_design(world, candidate, statistics)
        except ValueError as error:
            if name is None:
                raise
            default = " Without truth=, the first model is the truth." * (truth is None)
            raise ValueError(f"In {name!r}: {error}{default}") from None
    first, runs = as_count("first_run", first_run, least=0), as_count("runs", runs)
    if (end := first + runs) > 2**31:
        raise ValueError(f"Run numbers must stay below 2**31, but they reach {end}. Use more keys.")
    running = _Running(range(first, end), chunk, usable_mesh(mesh), checkpoint, progress)
    false_alarm, studies = read_false_alarm(false_alarm), []
    for number, (name, design) in enumerate(designs.items()):
        if name is not None and checkpoint is not None:
            path = Path(checkpoint)
            running = running._replace(checkpoint=path.with_stem(f"{path.stem}.{number}"))
        if mesh is not None and not is_traced(design):
            design = jax.device_get(design)  # host arrays are the same on every process
        total = jax.tree.map(jax.numpy.asarray, _total(design, running, name or "study"))
        studies.append(Study(design, total, ((first, end),), false_alarm))
        _warn_about(studies[-1], name)
    if None in designs:
        return studies[0]
    return Comparison(tuple(studies), tuple(map(str, designs)), truth is None)
