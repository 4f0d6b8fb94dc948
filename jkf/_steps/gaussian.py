"""The values that steps pass to each other."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jaxtyping import Bool, Float, Int

from jkf._linalg import flow
from jkf._linalg.factor import ldl, root, rounding
from jkf._linalg.products import (
    LOG_2PI,
    clean_product,
    diagonal,
    dot,
    eps,
    gram,
    identity,
    mm,
    mv,
    zero_outside,
)
from jkf._model.exporting import exportable
from jkf._steps.least_squares import Information
from jkf._types import (
    ABSENT,
    DiffuseMatrix,
    Flag,
    GainMatrix,
    Loading,
    MeasurementMatrix,
    Scalar,
    SensorMask,
    SensorMatrix,
    SensorVector,
    Square,
    StateMatrix,
    StateVector,
)


@exportable
class Diffuse(NamedTuple):
    """How the state depends on δ, the part of the first state that has a flat prior."""

    active: Bool[Array, ""]
    """False once δ is collapsed into the mean and covariance. The rest then stays as it is."""
    ready: Bool[Array, ""]
    """Whether the next prediction collapses it."""
    loading: Loading
    open_loop: Loading
    """The loading without any update. Along null directions the two are equal, but this one has
    no rounding error from the gains."""
    anchored: Bool[Array, "diffuse"]
    """Which columns have been given a finite variance too."""
    change: DiffuseMatrix
    """The δ of the step before is this matrix times the present δ."""
    log_stretch: Scalar
    """The log-determinant of all those changes."""
    information: Information

    def root(self) -> Loading:
        """A root of the finite covariance that δ adds to the state's."""
        return jnp.where(self.active, mm(self.loading, self.information.posterior.root), 0)

    def infinite_directions(self) -> Loading:
        """The directions of the state of which nothing is known yet, as columns."""
        posterior = self.information.posterior
        reached = jnp.where(posterior.faint, jnp.abs(self.loading), 0)
        directions = clean_product(self.open_loop, posterior.null, posterior.blur)
        return jnp.where(directions == 0, reached, directions)


@exportable
class Covariance(NamedTuple):
    """The uncertainty of a state."""

    cov: StateMatrix
    """Under a diffuse prior, given δ."""
    factor: Float[Array, "states _"] = ABSENT
    """In the square-root form, C with C Cᵀ = cov. Derivatives travel in `cov` alone."""
    diffuse: Diffuse = ABSENT
    """Under a diffuse prior."""
    error: StateMatrix = ABSENT
    """A bound on the rounding error of `cov`, where a filter follows that."""

    def finite(self) -> StateMatrix:
        """The covariance, but for the directions that are still flat."""
        return self.cov if self.diffuse is None else self.cov + gram(self.diffuse.root())

    def total(self) -> StateMatrix:
        """The covariance as users see it: infinite along flat directions."""
        if self.diffuse is None:
            return self.cov
        directions, blur = (
            self.diffuse.infinite_directions(),
            self.diffuse.information.posterior.blur,
        )
        return unbounded(self.finite(), clean_product(directions, directions.T, blur))


def unbounded(cov: Square, diffuse_cov: Square) -> Square:
    return jnp.where(diffuse_cov == 0, cov, jnp.where(diffuse_cov < 0, -jnp.inf, jnp.inf))


class Noise(NamedTuple):
    """A noise covariance, with what the forms need to know of it."""

    cov: Square
    exact: Bool[Array, "size"]
    """For each channel, whether it adds no noise to that of the channels before it."""
    factor: Square = ABSENT

    @staticmethod
    def of(cov: Square, factored: bool, source: Square | None = None) -> "Noise":
        """`source` is the matrix that `cov` was subtracted from, which sets its rounding error."""
        floor = None if source is None else rounding(cov) * diagonal(lax.stop_gradient(source))
        parts = ldl(lax.stop_gradient(cov), floor)
        return Noise(cov, parts.pivots == 0, parts.factor() if factored else ABSENT)

    @staticmethod
    def of_variances(variances: SensorVector, factored: bool) -> "Noise":
        eye, fixed = identity(len(variances), variances), lax.stop_gradient(variances)
        factor = eye * root(fixed)[None, :] if factored else ABSENT
        return Noise(eye * variances[None, :], fixed <= 0, factor)

    def only(self, observed: SensorMask) -> "Noise":
        factor = ABSENT if self.factor is None else jnp.where(observed[:, None], self.factor, 0)
        return Noise(zero_outside(observed, self.cov), self.exact | ~observed, factor)


class Precision(NamedTuple):
    """S⁻¹ = Lᵀ diag(weights) L, for the `decorrelation` L. Uninformative channels weigh 0."""

    decorrelation: Float[Array, "channels sensors"]
    weights: Float[Array, "channels"]

    def solve(self, v: SensorVector) -> SensorVector:
        return mv(self.decorrelation.T, self.weights * mv(self.decorrelation, v))

    def distance(self, v: SensorVector) -> Scalar:
        """vᵀ S⁻¹ v."""
        decorrelated = mv(self.decorrelation, v)
        return dot(self.weights * decorrelated, decorrelated)

    def whiten(self, columns: Float[Array, "sensors columns"]) -> Float[Array, "channels columns"]:
        """W columns, with Wᵀ W = S⁻¹."""
        return root(self.weights)[:, None] * mm(self.decorrelation, columns)

    def diagonal(self) -> SensorVector:
        return mv(self.decorrelation.T**2, self.weights)

    def between(self, h: MeasurementMatrix) -> StateMatrix:
        """Hᵀ S⁻¹ H."""
        decorrelated = mm(self.decorrelation, h)
        return mm(decorrelated.T * self.weights[None, :], decorrelated)

    def dense(self) -> SensorMatrix:
        return mm(self.decorrelation.T * self.weights[None, :], self.decorrelation)

    def rank(self) -> Int[Array, ""]:
        return jnp.sum(self.weights > 0, dtype=jnp.int32)


class Correction(NamedTuple):
    """What a measurement does, whatever its value."""

    gain: GainMatrix
    precision: Precision
    posterior: Covariance
    log_scale: Scalar
    """log det(2π S)."""
    exact_within: SensorVector
    """How far each decorrelated innovation may lie from 0: finite only where it is known exactly.
    None if no channel can be."""
    lost: Bool[Array, ""]
    """Whether rounding left a variance with fewer than two digits."""
    rounding: StateVector
    """The error that this update alone left in each state's variance."""


def corrected(
    gain: GainMatrix,
    decorrelation: SensorMatrix,
    variances: SensorVector,
    floors: SensorVector,
    exact: SensorMask,
    posterior: Covariance,
    rounding: StateVector,
    lost: Flag = False,
) -> Correction:
    """Assemble a correction from the decorrelated innovations' variances, 0 for those left out.

    `floors` are those variances' rounding errors. Only an `exact` channel can truly have no
    variance: for any other, that is a breakdown, and the likelihood is NaN.
    """
    used = variances != 0
    safe = jnp.where(used, variances, 1)
    logs = jnp.where(used, jnp.log(safe) + LOG_2PI, jnp.where(exact, 0, jnp.nan))
    return Correction(
        gain=gain,
        precision=Precision(decorrelation, jnp.where(used, 1 / safe, 0)),
        posterior=posterior,
        log_scale=jnp.sum(logs),
        exact_within=jnp.where(exact & ~used, 8 * root(lax.stop_gradient(floors)), jnp.inf),
        lost=lost | jnp.any(~exact & (variances <= floors)),
        rounding=lax.stop_gradient(rounding),
    )


def factor_rounding(like: Array) -> float:
    """The share of a variance that an operation on its factor may leave behind as error."""
    return (4 * eps(like)) ** 2


def innovation_sizes(
    cov: StateMatrix, h: MeasurementMatrix, noise_cov: SensorMatrix
) -> SensorVector:
    """The size of the terms that add up to each innovation variance."""
    return mv(h**2, diagonal(cov)) + diagonal(noise_cov)


def passed_on(sizes: StateVector, links: StateMatrix) -> StateVector:
    """Each state's own size, or for a state without one, the first that reaches it."""
    return flow.sweep(len(sizes), lambda _, x: jnp.where(x > 0, x, mv(links, x)), sizes)


def drop_level(
    floors: Float[Array, "*channels"], exact: Bool[Array, "*channels"]
) -> Float[Array, "*channels"]:
    """Where a channel is left out: a noisy one only when its variance has no digit left."""
    return jnp.where(exact, floors, floors / 64)
