"""Stretches of a series as values that combine associatively, in any order of evaluation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jkf._linalg.products import identity, mm, mv, sandwich, symmetrize
from jkf._linalg.solve import solve


class Affine(NamedTuple):
    """x -> matrix x + N(mean, cov)."""

    matrix: Array
    mean: Array
    cov: Array

    def then(self, later: "Affine") -> "Affine":
        return Affine(
            mm(later.matrix, self.matrix),
            mv(later.matrix, self.mean) + later.mean,
            symmetrize(sandwich(later.matrix, self.cov) + later.cov),
        )


class Stretch(NamedTuple):
    """Some steps of a filter, as a function of the state x before them."""

    end: Affine
    """The last state, given x and the stretch's measurements."""
    evidence: Array
    information: Array
    """Those measurements' log-likelihood is evidenceᵀ x - ½ xᵀ information x, plus a constant."""

    def seam(self, later: "Stretch") -> Affine:
        """The last state, given also the later measurements: (I + cov information)⁻¹ shrinks it."""
        a, mean, cov = self.end
        size = len(mean)
        system = identity(size, cov) + mm(cov, later.information)
        right = jnp.hstack([a, cov, (mean + mv(cov, later.evidence))[:, None]])
        shrunk = solve(system, right)
        return Affine(shrunk[:, :size], shrunk[:, -1], shrunk[:, size:-1])

    def then(self, later: "Stretch", seam: Affine | None = None) -> "Stretch":
        (a, mean, _), seam = self.end, seam or self.seam(later)
        return Stretch(
            seam.then(later.end),
            self.evidence + mv(seam.matrix.T, later.evidence - mv(later.information, mean)),
            symmetrize(self.information + mm(seam.matrix.T, later.information, a)),
        )
