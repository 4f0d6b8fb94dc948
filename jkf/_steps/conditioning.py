"""Conditioning a Gaussian on a linear measurement: one entry for all forms, one derivative.

The filter's update is this, and so is the smoother's step back from the next state.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jkf._linalg.derivatives import custom_jvp, instantiated
from jkf._linalg.products import mm, symmetrize
from jkf._steps import information, joseph, sqrt, standard
from jkf._steps.gaussian import Correction, Covariance, Noise
from jkf._types import MeasurementMatrix

FORMS: dict[str, Callable[[Covariance, Array, Noise], Correction]] = {
    "joseph": joseph.condition,
    "standard": standard.condition,
    "information": information.condition,
    "sqrt": sqrt.condition,
}


@partial(custom_jvp, nondiff_argnums=(0,))
def condition(form: str, prior: Covariance, h: MeasurementMatrix, noise: Noise) -> Correction:
    """What observing H x + noise does to x."""
    return FORMS[form](prior, h, noise)


def _differentiate(
    form: str, primals: tuple[Covariance, Array, Noise], tangents: tuple[Covariance, Array, Noise]
) -> tuple[Correction, Correction]:
    """Derivatives of the defining equations, which stay finite where a factor's would not."""
    prior, h, _ = primals
    dp, dh, dr = instantiated(tangents[0].cov), tangents[1], instantiated(tangents[2].cov)
    out = condition(form, *primals)
    gain, after, s_inverse = out.gain, out.posterior.cov, out.precision.dense()

    # As in the Joseph form, no product is of two n by n matrices.
    cross = mm(h, dp)
    half, ds = dp - mm(gain, cross), mm(cross, h.T) + dr
    pull = mm(half, h.T) - mm(gain, dr)
    d_after = half - mm(pull, gain.T)
    if not isinstance(dh, SymbolicZero):
        turn, moved = mm(dh, prior.cov, h.T), mm(dh, after)
        ds, pull = ds + turn + turn.T, pull + moved.T - mm(gain, turn)
        d_after -= 2 * mm(gain, moved)
    zero = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), out)
    return out, zero._replace(
        gain=mm(pull, s_inverse),
        # Only S⁻¹ as a whole has meaning, so `decorrelation` takes all of its change.
        precision=zero.precision._replace(
            decorrelation=-0.5 * mm(out.precision.decorrelation, ds, s_inverse)
        ),
        posterior=zero.posterior._replace(cov=symmetrize(d_after)),
        log_scale=jnp.sum(s_inverse * ds),
    )


condition.defjvp(_differentiate, symbolic_zeros=True)
