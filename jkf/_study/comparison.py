"""Studies of several designs on the same draws."""

from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jax import Array

from jkf._model.arrays import concrete
from jkf._model.results import result, static
from jkf._study.study import Study


@result
class Comparison:
    """What `monte_carlo` returns for a list or dict of designs.

    Index it by name or number for a design's `Study`. The arrays below are those of the studies,
    stacked along a first axis.
    """

    studies: tuple[Study, ...]
    """In the order of the designs."""
    names: tuple[str, ...] = static()
    """The keys of a dict, or "design 0" and so on."""
    _first_is_true: bool = static(default=False)

    def __len__(self) -> int:
        return len(self.studies)

    def __iter__(self) -> Iterator[Study]:
        return iter(self.studies)

    def __getitem__(self, design: str | int) -> Study:
        if not isinstance(design, str):
            return self.studies[design]
        if design not in self.names:
            raise KeyError(f"There is no design {design!r}, only {', '.join(self.names)}.")
        return self.studies[self.names.index(design)]

    def items(self) -> list[tuple[str, Study]]:
        """Each name with its study."""
        return list(zip(self.names, self.studies, strict=True))

    def _stacked(self, name: str) -> Array:
        arrays = [getattr(study, name) for study in self.studies]
        if len(shapes := {array.shape for array in arrays}) > 1:
            raise ValueError(
                f"The designs' {name} have the shapes {sorted(shapes)}, so they cannot be stacked. "
                f"Read each from its study, as in comparison[0].{name}."
            )
        return jnp.stack(arrays)

    @property
    def rmse(self) -> Array:
        """(designs, T, n)."""
        return self._stacked("rmse")

    @property
    def bias(self) -> Array:
        """(designs, T, n)."""
        return self._stacked("bias")

    @property
    def predicted_std(self) -> Array:
        """(designs, T, n)."""
        return self._stacked("predicted_std")

    @property
    def nees(self) -> Array:
        """(designs, T)."""
        return self._stacked("nees")

    @property
    def nis(self) -> Array:
        """(designs, T)."""
        return self._stacked("nis")

    @property
    def consistent(self) -> Array:
        """(designs,)."""
        return self._stacked("consistent")

    @property
    def failed(self) -> Array:
        """(designs,)."""
        return self._stacked("failed")

    @property
    def bound(self) -> Array:
        """(T, n): that of the first design. All have the same if the truth is a model."""
        return self.studies[0].bound

    def __repr__(self) -> str:
        first = self.studies[0]
        title = f"Comparison on {first.runs:,} runs of {first._design.steps} steps"
        title += f", drawn from the model of {self.names[0]!r}" * self._first_is_true
        if concrete(first._total.value.good) is None:
            return title
        width = max(map(len, self.names))
        lines = [
            title,
            f"  {'':{width}}  consistent  failed  locked out  RMSE of each state, over all steps",
        ]
        for name, study in self.items():
            locked = 0 if (counts := study._sums.locked_out) is None else int(counts.max())
            rmse = np.sqrt(np.mean(np.square(study.rmse), axis=-2))
            errors = np.array2string(rmse, precision=3, threshold=12).replace("\n", "")
            verdict, failed = "yes" if study.consistent.all() else "no", int(study.failed.max())
            lines.append(f"  {name:{width}}  {verdict:10}  {failed:6}  {locked:10}  {errors}")
        return "\n".join(lines)
