"""The blocks of a seasonal model's F."""

import math
from fractions import Fraction

import numpy as np


def _by_angle(angle: float) -> np.ndarray:
    cos, sin = math.cos(angle), math.sin(angle)
    return np.array([[cos, sin], [-sin, cos]])


def rotation(harmonic: int, period: float) -> np.ndarray:
    """One harmonic's block. It depends on the exact fraction of a turn, however that is written."""
    turns = harmonic / Fraction(period)
    if turns == Fraction(1, 2):  # the sine is never seen, so it is left out
        return np.array([[-1.0]])
    if turns == Fraction(1, 4):
        return np.array([[0.0, 1.0], [-1.0, 0.0]])
    return _by_angle(2 * math.pi * turns.numerator / turns.denominator)


def _holds(f: np.ndarray, row: int, harmonic: int, period: float) -> bool:
    return 2 * harmonic < period and np.array_equal(
        f[row : row + 2, row : row + 2], rotation(harmonic, period).astype(f.dtype)
    )


def _period_from(f: np.ndarray, row: int) -> float | None:
    """The period, in its fewest digits, whose first harmonic is the block at this row."""
    angle = math.atan2(f[row, row + 1], f[row, row])
    periods = [round(2 * math.pi / angle, digits) for digits in range(16)] if angle > 1e-9 else []
    return next((period for period in periods if _holds(f, row, 1, period)), None)


def as_in_version_1(f: np.ndarray) -> np.ndarray:
    """F with its seasons rounded as a study's checkpoint of version 1 knows them."""
    old = np.array(f)
    for matrix in old.reshape(-1, *old.shape[-2:]):
        row = 0
        while row < len(matrix) - 1:
            period, harmonic = _period_from(matrix, row), 1
            while period and _holds(matrix, row, harmonic, period):
                matrix[row : row + 2, row : row + 2] = _by_angle(2 * math.pi * harmonic / period)
                row, harmonic = row + 2, harmonic + 1
            row += period is None
    return old
