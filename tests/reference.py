"""A plain NumPy filter and smoother, and direct conditioning to check them by.

Nothing here comes from jkf. A model is a dict of full-shape arrays; a field with one axis more
than its own varies over time.
"""

from types import SimpleNamespace

import numpy as np

VECTORS = ("state_offset", "measurement_offset")


def step_of(spec, t, u):
    """F, H, the two known terms, and the covariances of G w and E v, at step t."""

    def get(name, default=None):
        value = spec.get(name)
        if value is None:
            return default
        return value[t] if value.ndim == (2 if name in VECTORS else 3) else value

    F, H = get("F"), get("H")
    m, n = H.shape
    G, E = get("G", np.eye(n)), get("E", np.eye(m))
    c, d = get("state_offset", np.zeros(n)), get("measurement_offset", np.zeros(m))
    if "B" in spec:
        c = c + get("B") @ u[t]
    if "D" in spec:
        d = d + get("D") @ u[t]
    N = G @ get("N") @ E.T if "N" in spec else np.zeros((n, m))
    return F, H, c, d, G @ get("Q") @ G.T, E @ get("R") @ E.T, N


def kalman_filter(spec, y, u=None):
    mean, cov, rows, total = spec["m0"], spec["P0"], [], 0.0
    for t in range(len(y)):
        F, H, c, d, Q, R, N = step_of(spec, t, u)
        seen = ~np.isnan(y[t])
        innovation, innovation_cov = y[t] - H @ mean - d, H @ cov @ H.T + R
        v, S = innovation[seen], innovation_cov[np.ix_(seen, seen)]
        inverse = np.linalg.inv(S)
        gain = np.zeros(H.T.shape, S.dtype)
        gain[:, seen] = K = cov @ H[seen].T @ inverse
        ahead = (F @ cov @ H[seen].T + N[:, seen]) @ inverse
        total += -0.5 * (np.log(np.linalg.det(2 * np.pi * S)) + v @ inverse @ v)
        rows.append(
            {
                "mean": mean + K @ v,
                "cov": cov - K @ S @ K.T,
                "predicted_mean": mean,
                "predicted_cov": cov,
                "innovation": innovation,
                "innovation_cov": innovation_cov,
                "gain": gain,
                "nis": v @ inverse @ v,
                "with_next": F @ cov - ahead @ S @ K.T,
            }
        )
        mean, cov = F @ mean + c + ahead @ v, F @ cov @ F.T + Q - ahead @ S @ ahead.T
        cov = (cov + cov.T) / 2
    stacked = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    return SimpleNamespace(**stacked, log_likelihood=total, next_mean=mean, next_cov=cov)


def kalman_smoother(spec, y, u=None):
    out = kalman_filter(spec, y, u)
    mean, cov, cross_cov = out.mean.copy(), out.cov.copy(), out.cov[1:].copy()
    for t in reversed(range(len(y) - 1)):
        J = out.with_next[t].T @ np.linalg.inv(out.predicted_cov[t + 1])
        mean[t] += J @ (mean[t + 1] - out.predicted_mean[t + 1])
        cov[t] += J @ (cov[t + 1] - out.predicted_cov[t + 1]) @ J.T
        cross_cov[t] = cov[t + 1] @ J.T
    return SimpleNamespace(
        mean=mean, cov=cov, cross_cov=cross_cov, log_likelihood=out.log_likelihood
    )


def _solve_and_log_det(a, b):
    return np.linalg.solve(a, b), np.linalg.slogdet(a)[1]


def _exact_solve_and_log_det(a, b):
    import mpmath

    a = mpmath.matrix(a.tolist())
    return np.array(mpmath.inverse(a).tolist()) @ b, mpmath.log(mpmath.det(a))


def conditioned(spec, y, u=None, digits=None):
    """All states given all measurements, from their joint Gaussian. No recursion on moments."""
    if digits is None:
        return _conditioned(spec, y, u, _solve_and_log_det, float)
    import mpmath

    with mpmath.workdps(digits):
        exact = {name: np.frompyfunc(mpmath.mpf, 1, 1)(value) for name, value in spec.items()}
        return _conditioned(exact, y, u, _exact_solve_and_log_det, object)


def _conditioned(spec, y, u, solve, dtype):
    (steps, m), n = y.shape, len(spec["m0"])
    size = n + steps * (n + m)
    noise, pick = np.zeros((size, size), dtype), np.eye(size).astype(dtype)
    noise[:n, :n] = spec["P0"]
    mean, loading, xs, ys = spec["m0"], pick[:n], [], []
    for t in range(steps):
        F, H, c, d, Q, R, N = step_of(spec, t, u)
        own = slice(n + t * (n + m), n + (t + 1) * (n + m))
        noise[own, own] = np.block([[Q, N], [N.T, R]])
        xs.append((mean, loading))
        ys.append((H @ mean + d, H @ loading + pick[own][n:]))
        mean, loading = F @ mean + c, F @ loading + pick[own][:n]
    x_mean, X = map(np.concatenate, zip(*xs, strict=True))
    seen = ~np.isnan(y.ravel())
    y_mean, Y = (np.concatenate(part)[seen] for part in zip(*ys, strict=True))
    residual, spread = y.ravel()[seen] - y_mean, X @ noise
    cross = spread @ Y.T
    solved, log_det = solve(Y @ noise @ Y.T, np.column_stack([residual, cross.T]))
    cov = (spread @ X.T - cross @ solved[:, 1:]).astype(float).reshape(steps, n, steps, n)
    t = np.arange(steps)
    return SimpleNamespace(
        mean=(x_mean + cross @ solved[:, 0]).astype(float).reshape(steps, n),
        cov=cov[t, :, t],
        cross_cov=cov[t[1:], :, t[:-1]],
        log_likelihood=-0.5
        * (float(log_det + residual @ solved[:, 0]) + seen.sum() * np.log(2 * np.pi)),
    )
