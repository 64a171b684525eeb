"""Whether the size of the residuals follows something that is known of the rows."""

from __future__ import annotations

import numpy as np
from scipy import special

from bayesfd._support.arrays import Array

_REACH = 2.5  # sds, beyond which a variance function is level


def with_square(values: Array) -> Array:
    standard = _standardised(values[:, None])
    return np.hstack([standard, standard**2])


def leading_scores(columns: Array, count: int = 3) -> Array:
    centred = columns - columns.mean(axis=0)
    return centred @ np.linalg.eigh(centred.T @ centred)[1][:, -count:]


def _standardised(columns: Array) -> Array:
    centred, size = columns - columns.mean(axis=0), np.abs(columns).max(axis=0)
    sds = centred.std(axis=0)
    return np.clip(centred / np.where(sds > 1e-9 * size, sds, np.inf), -_REACH, _REACH)


def _frame(columns: Array) -> Array:
    """Orthonormal columns of mean zero."""
    standard = _standardised(columns)
    standard -= standard.mean(axis=0)
    sizes, axes = np.linalg.eigh(standard.T @ standard)
    seen = sizes > 1e-8 * len(columns)
    return standard @ (axes[:, seen] / np.sqrt(sizes[seen]))


def p_value(residuals: Array, columns: Array) -> float:
    """An F test on the roots of the residuals' sizes, which are near normal whatever the tails."""
    sizes, frame = np.sqrt(np.abs(residuals)), _frame(columns)
    sizes, (count, width) = sizes - sizes.mean(), frame.shape
    if not 0 < width < count / 4 or not sizes.any():
        return 1.0
    share = min(float(((sizes @ frame) ** 2).sum() / (sizes @ sizes)), 1.0)
    return share_p_value(share, count, width)


def share_p_value(share: float, rows: int, width: int) -> float:
    """The F test of `width` columns that explain this share of a variance."""
    return float(special.betainc((rows - 1 - width) / 2, width / 2, 1 - share))


def fitted_variances(residuals: Array, columns: Array) -> Array:
    """Log-linear in the columns, a little shrunk, and relative to their geometric mean."""
    design = np.column_stack([np.ones(len(columns)), _frame(columns) * np.sqrt(len(columns))])
    squares, coefficients = residuals**2 / (residuals**2).mean(), np.zeros(design.shape[1])
    ridge = np.append(0, np.full(design.shape[1] - 1, 4.0))
    for _ in range(12):  # Fisher scoring for a gamma model, in which no outlier counts fully
        excess = np.minimum(squares * np.exp(-design @ coefficients), 9) - 1
        step = (excess @ design - ridge * coefficients) / (len(design) + ridge)
        coefficients += np.clip(step, -1, 1)
    return np.exp(design[:, 1:] @ coefficients[1:])
