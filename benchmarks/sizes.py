"""Time against the number of states, as a picture."""

from pathlib import Path

import matplotlib.pyplot as plt

from benchmarks.harness import heading, race, row
from benchmarks.peers import PEERS, ours
from benchmarks.systems import measurements, random_system

STATES = (1, 2, 4, 8, 12, 16, 24, 32, 48, 64, 128)


def main() -> None:
    heading("Sizes, with half as many sensors as states", "ns a step")
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), sharey=True, layout="constrained")
    for ax, missing, peers in (
        (axes[0], 0, ("statsmodels", "ssfortran", "dynamax", "kalman-py")),
        (axes[1], 0.1, ("statsmodels", "ssfortran")),
    ):
        curves: dict[str, list[float]] = {}
        for n in STATES:
            system = random_system(n, max(n // 2, 1))
            y = measurements(system, 5000 if n <= 16 else 500, missing=missing)
            makers = {"jkf": ours()} | {name: PEERS[name] for name in peers}
            times = race({name: make("filter", system, y) for name, make in makers.items()})
            row(f"{n} states, {missing:.0%} missing", times, 1e-9 * len(y))
            for name, seconds in times.items():
                curves.setdefault(name, []).append(1e9 * seconds / len(y))
        for name, curve in curves.items():
            ax.loglog(STATES, curve, "o-", markersize=3, label=name)
        ax.set(title=f"{missing:.0%} of values missing", xlabel="states")
        ax.set_xticks(STATES, map(str, STATES))
        ax.tick_params(axis="x", which="minor", bottom=False)
        ax.legend()
    axes[0].set_ylabel("ns a step")
    Path("build").mkdir(exist_ok=True)
    figure.savefig("build/sizes.png", dpi=110)
    print("\nSaved build/sizes.png")
