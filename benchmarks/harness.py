"""Timing contenders in turn, after checking that they agree."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np


class Contender(NamedTuple):
    run: Callable[[], Any]
    answer: Callable[[Any], Any] = lambda result: result
    """Puts the result into a common layout, outside the timing."""


def seconds(run: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(run())
    return time.perf_counter() - start


def race(contenders: dict[str, Contender], tolerance: float | None = 1e-6) -> dict[str, float]:
    """Each one's best warm time, in seconds. The first is the one that the others must match."""
    expected = None
    for name, contender in contenders.items():
        answer = jax.tree.leaves(contender.answer(jax.block_until_ready(contender.run())))
        expected = expected or answer
        for found, wanted in zip(answer, expected, strict=True) if tolerance else ():
            scale = np.abs(wanted).max()
            np.testing.assert_allclose(found, wanted, rtol=0, atol=tolerance * scale, err_msg=name)
    best = dict.fromkeys(contenders, np.inf)
    for turn in range(5):
        for name, contender in contenders.items():
            if turn and best[name] > 0.4:
                continue  # at this length, one timing is steady enough
            repeats = 3 if best[name] < 0.05 else 1
            best[name] = min(best[name], *(seconds(contender.run) for _ in range(repeats)))
    return best


def heading(title: str, unit: str) -> None:
    print(f"\n{title}\n\n| workload | jkf, {unit} | peers, {unit} | ratio |\n{'| --- ' * 4}|")


def figure(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}" if value < 1e6 else f"{float(f'{value:.3g}'):,.0f}"


def row(workload: str, times: dict[str, float], unit: float, aside: tuple[str, ...] = ()) -> None:
    """The ratio is to the fastest peer, leaving `aside` those that do less than the job."""
    peers = sorted((name for name in times if name != "jkf"), key=times.__getitem__)
    listed = ", ".join(f"{name} {figure(times[name] / unit)}" for name in peers)
    ratio = next(times[name] for name in peers if name not in aside) / times["jkf"]
    print(f"| {workload} | {figure(times['jkf'] / unit)} | {listed} | {ratio:.3g}× |", flush=True)
