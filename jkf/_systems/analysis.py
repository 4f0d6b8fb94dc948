"""Which modes the sensors see, and which the noise reaches."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jkf._inference.series import in_one_dtype
from jkf._linalg import flow
from jkf._linalg.factor import ldl, reciprocal, root
from jkf._linalg.products import diagonal, eps, identity, mm, mv
from jkf._loop.batching import over_batch
from jkf._model.arrays import concrete, one_of
from jkf._model.continuous import ContinuousModel
from jkf._model.linear import Model
from jkf._model.results import result, static
from jkf._steps.forward import Coupling, decoupled
from jkf._systems.riccati import Riccati, check_constant
from jkf._types import Index


def _unreached_modes(f: Array, sources: Array) -> Array:
    """The eigenvalues of F outside the span of sources, F sources, ...; NaN for the others.

    The span is built by orthogonal steps, as powers of F would lose the slow modes.
    """
    eye, tolerance = identity(len(f), f), eps(f) ** 0.7
    # Each state is measured in how strongly it is reached, so that its units do not matter.
    growth = jnp.max(jnp.abs(jnp.linalg.eigvals(f**2)))
    links = f**2 / jnp.where(growth > 0, growth, 1)
    reach = flow.sweep(len(f), lambda _, x: (x + mv(links, x)) / 2, jnp.sum(sources**2, axis=1))
    units = jnp.where(reach > 0, root(reach), 1)
    f, sources = f * units[None, :] / units[:, None], sources / units[:, None]
    sources = sources * reciprocal(jnp.linalg.norm(sources, axis=0))[None, :]
    moving = jnp.where(reach[None, :] > 0, f, 0)
    moving = moving * reciprocal(jnp.max(jnp.abs(moving)))

    def widen(_: Index, state: tuple[Array, Array]) -> tuple[Array, Array]:
        outside, newest = state
        basis, sizes, _ = jnp.linalg.svd(mm(outside, mm(outside, newest)), full_matrices=False)
        basis = jnp.where(sizes[None, :] > tolerance, mm(outside, basis), 0)
        return outside - mm(basis, basis.T), mm(moving, basis)

    wide = jnp.hstack([sources, 0 * eye])
    outside = flow.sweep(len(f), widen, widen(0, (eye, wide)))[0]
    inside, basis = jnp.linalg.eigh(-outside)
    hidden = inside < -0.5
    # The reached directions get an eigenvalue that F cannot have, to sort them out by.
    marker = 1 + 2 * jnp.max(jnp.abs(jnp.linalg.eigvals(f)))
    rest = jnp.where(hidden[:, None] & hidden[None, :], mm(basis.T, f, basis), marker * eye)
    modes = jnp.linalg.eigvals(rest)
    return jnp.where(hidden, modes[jnp.argsort(jnp.abs(modes))], jnp.nan)


_MEANINGS = {
    "unobservable": (
        "They die out by themselves, so the filter settles, but it only predicts them.",
        "Their variance never shrinks and may grow for ever. Add a sensor that sees them.",
    ),
    "uncontrollable": (
        "They die out by themselves, so their variance goes to zero.",
        "They do not die out. Without noise, one on the stability boundary is learnt ever more "
        "slowly until the filter stops listening; an unstable one needs a P0 above zero.",
    ),
}


@result
class Analysis:
    """What `analyze` returns. Printing it gives a report."""

    observable: Array
    """Whether the sensors see every mode."""
    detectable: Array
    """Whether every unobservable mode is stable."""
    controllable: Array
    """Whether every mode is reached by what `driven_by` names."""
    stabilizable: Array
    """Whether every uncontrollable mode is stable."""
    unobservable_modes: Array
    """(n,): the eigenvalues that no sensor sees, then NaN."""
    uncontrollable_modes: Array
    """(n,): the eigenvalues that it does not reach, then NaN."""
    driven_by: str = static()
    """What controllability was judged for: the process noise, or the inputs."""

    def __str__(self) -> str:
        if concrete(self.observable) is None or self.observable.ndim:
            return repr(self)
        lines = []
        for kind, weaker, source in (
            ("observable", "detectable", "No sensor sees"),
            ("controllable", "stabilizable", f"The {self.driven_by} cannot reach"),
        ):
            modes, benign = np.asarray(getattr(self, f"un{kind}_modes")), getattr(self, weaker)
            listed = ", ".join(f"{m if m.imag else m.real:.6g}" for m in modes[~np.isnan(modes)])
            if not listed:
                lines.append(f"{kind.capitalize()}.")
                continue
            verdict = f"Not {kind}, but {weaker}" if benign else f"Neither {kind} nor {weaker}"
            lines.append(f"{verdict}. {source} the modes at {listed}.")
            if kind == "observable" or self.driven_by == "noise":
                lines.append("  " + _MEANINGS[f"un{kind}"][not benign])
        return "\n".join(lines)


def _analyze_one(driven_by: str, model: Model | ContinuousModel) -> Analysis:
    continuous = isinstance(model, ContinuousModel)
    fields = Riccati.of(model).fields
    f, sources = fields.F, vars(model)["B"]
    if driven_by == "noise":
        coupling = (
            None if fields.N is None else Coupling.of(mm(fields.N, ldl(fields.R).inverse()), fields)
        )
        f, noise = decoupled(fields, None, coupling, True)
        sources = noise.factor
    deviations = root(diagonal(fields.R))
    unseen = _unreached_modes(
        fields.F.T, fields.H.T / jnp.where(deviations > 0, deviations, 1)[None, :]
    )
    unreached = _unreached_modes(f, sources)

    def all_stable(modes: Array) -> Array:
        margin = 1e3 * eps(f)
        rate = jnp.sqrt(jnp.max(jnp.abs(f * f.T)))
        return ~jnp.any(
            modes.real >= -margin * rate if continuous else jnp.abs(modes) >= 1 - margin
        )

    verdicts = [test for m in (unseen, unreached) for test in (jnp.isnan(m).all(), all_stable(m))]
    return Analysis(*verdicts, unseen, unreached, driven_by)  # type: ignore[call-arg,arg-type]


@partial(jax.jit, static_argnames="driven_by")
def _analyze(model: Model | ContinuousModel, driven_by: str) -> Analysis:
    model = lax.stop_gradient(in_one_dtype(model, None)[0])
    return over_batch(partial(_analyze_one, driven_by), model=(model, None))


def analyze(model: Model | ContinuousModel, *, driven_by: str = "noise") -> Analysis:
    """Test observability, detectability, controllability and stabilisability.

    What matters to a filter is whether the process `"noise"` reaches each mode. For the control
    engineer's question, whether B does, pass `driven_by="inputs"`.

    >>> train = jkf.Model(F=[[1, 0.5], [0, 1]], G=[0.125, 0.5], H=[0, 1], Q=0.5, R=0.5, P0=1)
    >>> print(jkf.analyze(train))
    Neither observable nor detectable. No sensor sees the modes at 1.
      Their variance never shrinks and may grow for ever. Add a sensor that sees them.
    Controllable.
    """
    check_constant(model, "analyze", densities=False)
    one_of("driven_by", driven_by, ("noise", "inputs"))
    if driven_by == "inputs" and (model.B is None or "B" in model.varying):
        raise ValueError("driven_by='inputs' needs a model with a constant B.")
    return _analyze(model, driven_by)
