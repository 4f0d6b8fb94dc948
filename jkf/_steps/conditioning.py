"""Conditioning a Gaussian on a linear measurement: one entry for all forms, one derivative.

The filter's update is this, and so is the smoother's step back from the next state.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jkf._linalg.derivatives import custom_jvp
from jkf._linalg.products import identity, mm, sandwich, symmetrize
from jkf._steps import information, joseph, sqrt, standard
from jkf._steps.gaussian import Correction, Noise, Spread

FORMS: dict[str, Callable[[Spread, Array, Noise], Correction]] = {
    "joseph": joseph.condition,
    "standard": standard.condition,
    "information": information.condition,
    "sqrt": sqrt.condition,
}


@partial(custom_jvp, nondiff_argnums=(0,))
def condition(form: str, prior: Spread, h: Array, noise: Noise) -> Correction:
    """What observing H x + noise does to x."""
    return FORMS[form](prior, h, noise)


@condition.defjvp
def _differentiate(form: str, primals: Any, tangents: Any) -> tuple[Correction, Correction]:
    """Derivatives of the defining equations, which stay finite where a factor's would not."""
    prior, h, _ = primals
    dp, dh, dr = tangents[0].cov, tangents[1], tangents[2].cov
    out = condition(form, *primals)
    gain, after, s_inverse = out.gain, out.posterior.cov, out.precision.dense()
    kept = identity(len(gain), h) - mm(gain, h)

    turn = mm(dh, prior.cov, h.T)
    ds = sandwich(h, dp) + turn + turn.T + dr
    d_gain = mm(mm(kept, dp, h.T) + mm(after, dh.T) - mm(gain, turn + dr), s_inverse)
    d_after = symmetrize(sandwich(kept, dp) + sandwich(gain, dr) - 2 * mm(gain, dh, after))
    zero = jax.tree.map(partial(zero_from_primal, symbolic_zeros=True), out)
    return out, zero._replace(
        gain=d_gain,
        # Only S⁻¹ as a whole has meaning, so `unmix` takes all of its change.
        precision=zero.precision._replace(unmix=-0.5 * mm(out.precision.unmix, ds, s_inverse)),
        posterior=zero.posterior._replace(cov=d_after),
        log_scale=jnp.sum(s_inverse * ds),
    )
