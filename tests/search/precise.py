"""Linear algebra in many bits, on NumPy arrays of flint's numbers. Only midpoints are kept."""

import numpy as np
from flint import arb, arb_mat

BITS = 640
NOTHING = 2.0**-460
"""A variance that is this fraction of the terms that made it is the rounding of a zero."""

exact = np.frompyfunc(lambda value: arb(float(value)), 1, 1)


def matrix(array):
    return arb_mat(*array.shape, array.ravel().tolist())


def entries(a):
    return np.fromiter(a.mid().entries(), object).reshape(a.nrows(), a.ncols())


def product(a, b):
    return entries(matrix(a) * matrix(b))


def whitener(cov, sizes=None):
    """The inverse of the Cholesky factor, read from the lower triangle, and the pivots.

    A variable that the earlier ones fix exactly gets a pivot and a row of zeros.
    """
    sizes = cov.diagonal() if sizes is None else sizes
    if len(cov) == 1:
        pivot = cov[0, 0].mid()
        if float(pivot) <= NOTHING * float(sizes[0]):
            return exact([[0]]), np.zeros(1)
        return np.array([[pivot.rsqrt().mid()]]), np.array([float(pivot)])
    half = len(cov) // 2
    first, early = whitener(cov[:half, :half], sizes[:half])
    top = matrix(first)
    link = (matrix(cov[half:, :half]) * top.transpose()).mid()
    rest = entries(matrix(cov[half:, half:]) - link * link.transpose())
    second, late = whitener(rest, sizes[half:])
    inverse = np.full(cov.shape, arb(0))
    inverse[:half, :half], inverse[half:, half:] = first, second
    inverse[half:, :half] = entries(-matrix(second) * (link * top).mid())
    return inverse, np.concatenate([early, late])


def stationary(f, q):
    """The P with P = F P Fᵀ + Q."""
    stein = matrix(exact(np.eye(f.size)) - np.kron(f, f))
    return entries(stein.solve(matrix(q.reshape(-1, 1)), algorithm="approx")).reshape(f.shape)
