"""Each library at its best on a job: compiled, with its shortcuts on, storing only what is asked.

The jobs are "filter" and "smooth" (means and covariances), "likelihood", and "gradient" (the
likelihood, and its gradient in Q and R).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import cuthbert
import filterpy.kalman
import jax
import jax.numpy as jnp
import kalman as fast_kalman
import numpy as np
import ssfortran
from cuthbert.gaussian import kalman as cuthbert_kalman
from dynamax.linear_gaussian_ssm import inference as dynamax
from kalman_py.backends import jax_backend as kalman_py
from simdkalman import primitives as simdkalman
from statsmodels.tsa.statespace import kalman_filter, kalman_smoother

import jkf
from benchmarks.harness import Contender, seconds
from benchmarks.systems import System, dynamax_params, first_cov


def _in_jax(solve: Callable[[str, System, Any], Any]) -> Callable[..., Contender]:
    def contender(job: str, system: System, y: Any) -> Contender:
        def one(system: System, y: Any) -> Any:
            if job != "gradient":
                return solve(job, system, y)

            def likelihood(q: Any, r: Any) -> Any:
                return solve("likelihood", system._replace(Q=q, R=r), y)

            value, slopes = jax.value_and_grad(likelihood, (0, 1))(system.Q, system.R)
            return value, [slope + slope.T for slope in slopes]

        run = jax.vmap(one, (0 if system.H.ndim == 3 else None, 0)) if y.ndim == 3 else one
        compiled, arguments = jax.jit(run), jax.device_put((system, y))
        return Contender(lambda: compiled(*arguments))

    return contender


def ours(**options: Any) -> Callable[..., Contender]:
    def solve(job: str, system: System, y: Any) -> Any:
        f = jkf.per_step(system.F) if system.F.ndim == 3 else system.F
        model = jkf.Model(*system._replace(F=f), P0=first_cov(system))
        if job == "likelihood":
            return jkf.log_likelihood(model, y, **options)
        if job == "smooth":
            out: Any = jkf.smooth(model, y, **options)
        else:
            out = jkf.filter(model, y, keep=("mean", "cov"), **options)
        return out.mean, out.cov

    return _in_jax(solve)


def _dynamax(job: str, system: System, y: Any) -> Any:
    if job == "smooth":
        out = dynamax.lgssm_smoother(dynamax_params(system), y)
        return out.smoothed_means, out.smoothed_covariances
    out = dynamax.lgssm_filter(dynamax_params(system), y)
    return (
        out.marginal_loglik
        if job == "likelihood"
        else (out.filtered_means, out.filtered_covariances)
    )


def _kalman_py(job: str, system: System, y: Any, square_root: bool = False) -> Any:
    eye = jnp.eye(len(system.F), dtype=y.dtype)
    if square_root:
        system = system._replace(Q=jnp.linalg.cholesky(system.Q), R=jnp.linalg.cholesky(system.R))
    out = kalman_py._kalman_filter(*system, 0 * eye[0], eye, y, square_root=square_root)
    out = out[0] if isinstance(out, tuple) else out
    if job == "likelihood":
        return out.log_likelihood
    out = kalman_py.rts_smoother(system.F, out) if job == "smooth" else out
    return out.means, out.covs


def _cuthbert(job: str, system: System, y: Any) -> Any:
    m, n = system.H.shape
    eye, zeros = jnp.eye(n, dtype=y.dtype), jnp.zeros(m, y.dtype)
    q, r = jnp.linalg.cholesky(system.Q), jnp.linalg.cholesky(system.R)

    def dynamics(_: Any) -> Any:
        return system.F, 0 * eye[0], q

    built = cuthbert_kalman.build_filter(
        0 * eye[0], eye, dynamics, lambda y: (system.H, zeros, r, y)
    )
    out = cuthbert.filter(built, y, built.init_prepare())
    if job == "likelihood":
        return out.log_normalizing_constant[-1]
    if job == "smooth":
        out = cuthbert.smoother(cuthbert_kalman.build_smoother(dynamics), out)
    return out.mean[1:], out.chol_cov[1:] @ out.chol_cov[1:].mT


def _stacked(job: str, y: Any, results: list[Any]) -> Any:
    """The results of statsmodels or ssfortran, which have time last, as ours are laid out."""
    kind = "smoothed" if job == "smooth" else "filtered"
    parts = [results]
    if job != "likelihood":
        names = (f"{kind}_state", f"{kind}_state_cov")
        parts = [[getattr(out, name).T for out in results] for name in names]
    return [np.array(part) if y.ndim == 3 else part[0] for part in parts]


def _statsmodels(job: str, system: System, y: Any) -> Contender:
    varies = system.F.ndim == 3 and system.H.ndim == 2
    peers = []
    for i, series in enumerate(y if y.ndim == 3 else [y]):
        own = System(*(a[i] for a in system)) if system.H.ndim == 3 else system
        m, n = own.H.shape
        peer = kalman_smoother.KalmanSmoother(m, n)
        peer.bind(np.ascontiguousarray(series))
        peer["design"], peer["obs_cov"], peer["state_cov"] = own.H, own.R, own.Q
        peer["transition"] = np.moveaxis(own.F, 0, -1) if varies else own.F
        peer["selection"] = np.eye(n)
        peer.initialize_known(np.zeros(n), first_cov(own))
        peer.smoother_output = kalman_smoother.SMOOTHER_STATE | kalman_smoother.SMOOTHER_STATE_COV
        if job == "filter":
            peer.conserve_memory = kalman_filter.MEMORY_NO_GAIN | kalman_filter.MEMORY_NO_SMOOTHING
        peers.append(peer)

    method = "loglike" if job == "likelihood" else job
    return Contender(lambda: [getattr(peer, method)() for peer in peers], partial(_stacked, job, y))


def _ssfortran(job: str, system: System, y: Any) -> Contender:
    """By the faster of its two methods, in a trial."""
    varies = system.F.ndim == 3 and system.H.ndim == 2
    peers = []
    for i, series in enumerate(y if y.ndim == 3 else [y]):
        own = System(*(a[i] for a in system)) if system.H.ndim == 3 else system
        peer = ssfortran.Representation(series, own.H.shape[1])
        peer["design"], peer["obs_cov"], peer["state_cov"] = own.H, own.R, own.Q
        peer["transition"] = np.moveaxis(own.F, 0, -1) if varies else own.F
        peer.initialize_known(np.zeros(own.H.shape[1]), first_cov(own))
        peers.append(peer)
    call = "loglike" if job == "likelihood" else job

    def trial(method: int) -> float:
        peers[0].filter_method = method
        return min(seconds(getattr(peers[0], call)) for _ in range(2))

    best = min((ssfortran.FILTER_CONVENTIONAL, ssfortran.FILTER_UNIVARIATE), key=trial)
    for peer in peers:
        peer.filter_method = best
    return Contender(lambda: [getattr(peer, call)() for peer in peers], partial(_stacked, job, y))


def _simdkalman(job: str, system: System, y: Any) -> Contender:
    """By its batched steps: its `KalmanFilter` takes only one model."""
    f, h, q, r = (a if a.ndim == 3 else a[None] for a in system)

    def run() -> Any:
        mean, cov = np.zeros((len(y), f.shape[-1], 1)), system.P0.reshape(f.shape)
        moments, total = [], -0.5 * y[0].size * np.log(2 * np.pi)
        for t in range(y.shape[1]):
            out = simdkalman._update(
                mean, cov, h, r, y[:, t, :, None], log_likelihood=job != "filter"
            )
            total += out[3] if job == "likelihood" else 0
            moments.append(out[:2])
            mean, cov = simdkalman.predict(*out[:2], f, q)
        return total if job == "likelihood" else moments

    def answer(out: Any) -> Any:
        if job == "likelihood":
            return out
        means, covs = (np.stack(part, axis=1) for part in zip(*out, strict=True))
        return means[..., 0], covs

    return Contender(run, answer)


def filterpy_filter(system: System) -> Any:
    peer = filterpy.kalman.KalmanFilter(*system.H.shape[::-1])
    peer.F, peer.H, peer.Q, peer.R = system
    peer.x = np.zeros(len(system.F))
    return peer


def _filterpy(_: str, system: System, y: Any) -> Contender:
    return Contender(lambda: filterpy_filter(system).batch_filter(y)[:2])


def last_mean_by_fast_kalman(system: System, y: Any) -> Contender:
    def run() -> Any:
        peer = fast_kalman.LinearKalmanFilter(*system.H.shape[::-1])
        peer.x, peer.P = [0.0] * len(system.F), np.eye(len(system.F)).ravel().tolist()
        peer.F, peer.H, peer.Q, peer.R = (a.ravel().tolist() for a in system)
        peer.update_many(y)
        return np.array(peer.x)

    return Contender(run)


PEERS: dict[str, Callable[..., Contender]] = {
    "dynamax": _in_jax(_dynamax),
    "kalman-py": _in_jax(_kalman_py),
    "kalman-py sqrt": _in_jax(lambda *args: _kalman_py(*args, square_root=True)),
    "cuthbert": _in_jax(_cuthbert),
    "statsmodels": _statsmodels,
    "ssfortran": _ssfortran,
    "simdkalman": _simdkalman,
    "FilterPy": _filterpy,
}
