"""Lyapunov and Riccati equations in hundreds of digits, for a model's fields as they are stored."""

import numpy as np
from flint import arb, arb_mat, ctx


def _wide(a):
    return arb_mat(np.asarray(a, float).tolist())


def _narrow(a):
    return np.array([float(entry) for entry in a.entries()]).reshape(a.nrows(), -1)


def _inverse(a):
    return a.mid().solve(_wide(np.eye(a.nrows())), algorithm="approx")


def _noise(model):
    loading = _wide(np.eye(len(model.Q)) if model.G is None else model.G)
    return loading * _wide(model.Q) * loading.transpose()


def stationary_covariance(model):
    """As one linear system in the entries of P."""
    with ctx.workprec(600):
        f, n = _wide(model.F), len(model.F)
        pairs = [(i, j) for i in range(n) for j in range(n)]
        system = arb_mat(
            [[int(a == b) - f[a[0], b[0]] * f[a[1], b[1]] for b in pairs] for a in pairs]
        )
        return _narrow(_inverse(system) * arb_mat(n * n, 1, _noise(model).entries())).reshape(n, n)


def covariance_at(model, steps):
    """Step by step, with a noise of 1e-100 in place of none."""
    with ctx.workprec(1500):
        f, h, p, q = _wide(model.F), _wide(model.H), _wide(model.P0), _noise(model)
        r = _wide(model.R) + _wide(np.eye(len(model.R))) * arb(10) ** -100
        for _ in range(steps):
            cross = p * h.transpose()
            p -= cross * _inverse(h * cross + r) * cross.transpose()
            p = (f * (p + p.transpose()) * f.transpose() / 2 + q).mid()
        return _narrow(p)
