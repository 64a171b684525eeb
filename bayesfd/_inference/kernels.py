"""The linear algebra of one step of the whitened sampler, compiled by Numba.

It is `Factor`'s algebra and its derivative, as loops: at our sizes NumPy's overhead for each call
would cost several times the arithmetic. The signatures are fixed and hold no sizes, so this is
compiled once for each installation, and cached on disk.

With A = H + diag(precision) and M M' = A⁻¹, `rows` is the first `size` columns of M, transposed;
the rest of M is diag(group_sd).
"""

import math

import numba
import numpy as np

from bayesfd._base.arrays import Array

_OPTIONS = {
    "cache": True,
    "nogil": True,
    "fastmath": {"reassoc", "contract"},
    "error_model": "numpy",
}
_V, _M = "float64[::1]", "float64[:, ::1]"
# The rows of the workspace `state`, each as long as the coefficients.
THETA, CENTRE, CENTRED, PRECISION, NOISE, GROUP_SD, PROJECTED, SOLVED, RUNNING, SLOPES = range(10)
STATE_ROWS = 10
# The rows of `fixed`, likewise. GROUPS holds the diagonal of H's group block, at its end.
CONSTANT, TARGET, MEAN, GROUPS = range(4)


@numba.njit(f"float64({_V}, {_V})", **_OPTIONS)
def _dot(a: Array, b: Array) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@numba.njit(f"void({_V}, float64, {_V})", **_OPTIONS)
def _add(into: Array, factor: float, values: Array) -> None:
    for i in range(len(values)):
        into[i] += factor * values[i]


@numba.njit(f"void({_M}, {_V}, {_V}, {_V})", **_OPTIONS)
def _project(rows: Array, group_sd: Array, vector: Array, out: Array) -> None:
    for i in range(len(rows)):
        total = 0.0
        for j in range(len(vector)):
            total += rows[i, j] * vector[j]
        out[i] = total
    for j in range(len(rows), len(out)):
        out[j] = vector[j] * group_sd[j]


@numba.njit(f"void({_M}, {_V}, {_V}, {_V})", **_OPTIONS)
def _colour(rows: Array, group_sd: Array, z: Array, out: Array) -> None:
    for j in range(len(out)):
        out[j] = z[j] * group_sd[j]
    for i in range(len(rows)):
        factor = z[i]
        for j in range(len(out)):
            out[j] += factor * rows[i, j]


@numba.njit(f"float64({_M}, {_M}, {_M}, float64, {_M}, {_V}, {_M})", **_OPTIONS)
def _factorise(
    dense: Array,
    cross: Array,
    fixed: Array,
    variance: float,
    state: Array,
    column: Array,
    rows: Array,
) -> float:
    """Fills `rows` and the groups' sds, and returns ½ log det A. `cross` is (size, groups)."""
    # Plain indices throughout: a slice costs more than a short loop does.
    size, total = rows.shape
    log_root, work, pull = 0.0, state[SLOPES], state[RUNNING, size:]
    for j in range(size, total):
        state[GROUP_SD, j] = 1 / math.sqrt(fixed[GROUPS, j] + state[PRECISION, j] * variance)
        log_root -= math.log(state[GROUP_SD, j])
    group_sd = state[GROUP_SD, size:]
    for i in range(size):
        for j in range(len(pull)):
            pull[j] = cross[i, j] * group_sd[j] ** 2
        for k in range(i + 1):
            entry = dense[i, k]
            for j in range(len(pull)):
                entry -= pull[j] * cross[k, j]
            column[k] = entry
        # Row i of the Cholesky factor is (the inverse so far) @ (column i of A). With it,
        # `work` gathers minus row i of the inverse, before its scaling.
        pivot = column[i] + state[PRECISION, i] * variance
        for j in range(size):
            work[j] = 0.0
        for j in range(len(pull)):
            work[size + j] = pull[j]
        for k in range(i):
            entry = 0.0
            for j in range(k + 1):
                entry += rows[k, j] * column[j]
            pivot -= entry * entry
            for j in range(total if len(pull) else k + 1):
                work[j] += entry * rows[k, j]
        scale = 1 / np.sqrt(pivot)
        log_root -= np.log(scale)
        for j in range(total):
            rows[i, j] = -work[j] * scale
        rows[i, i] = scale
    return log_root


_SHARED = f"boolean, {_V}, {_M}, {_M}, {_M}, {_V}, {_M}, {_M}"


@numba.njit(f"float64({_V}, {_M}, {_M}, {_V}, {_SHARED})", **_OPTIONS)
def forward(
    position: Array,
    dense: Array,
    cross: Array,
    column: Array,
    has_dispersion: bool,
    rho_mode: Array,
    rho_root: Array,
    structure: Array,
    fixed: Array,
    rho: Array,
    state: Array,
    rows: Array,
) -> float:
    """Fills `rho` and `state`, and returns the coefficients' log prior plus the log Jacobian.

    A position that ends after the scales stands for z = 0.
    """
    n_scales, total = len(rho), rows.shape[1]
    for j in range(total):
        state[PRECISION, j] = fixed[CONSTANT, j]
    for k in range(n_scales):
        rho[k] = rho_mode[k] + _dot(rho_root[k], position)
        _add(state[PRECISION], np.exp(-2 * rho[k]), structure[k])
    log_sd = rho[0] - rho_mode[0] if has_dispersion else 0.0
    sd = np.exp(log_sd)
    value = total * log_sd - _factorise(dense, cross, fixed, sd * sd, state, column, rows)
    _project(rows, state[GROUP_SD], fixed[TARGET], state[PROJECTED])
    _colour(rows, state[GROUP_SD], state[PROJECTED], state[CENTRE])
    for j in range(total):
        state[NOISE, j] = sd * position[n_scales + j] if len(position) > n_scales else 0.0
    _colour(rows, state[GROUP_SD], state[NOISE], state[CENTRED])
    for j in range(total):
        state[CENTRED, j] += state[CENTRE, j]
        state[THETA, j] = state[CENTRED, j] + fixed[MEAN, j]
        value += (np.log(state[PRECISION, j]) - state[PRECISION, j] * state[CENTRED, j] ** 2) / 2
    return value


@numba.njit(f"boolean({_V}, {_V}, {_V}, {_SHARED})", **_OPTIONS)
def backward(
    gradient: Array,
    slope: Array,
    by_rho: Array,
    has_dispersion: bool,
    rho_mode: Array,
    rho_root: Array,
    structure: Array,
    fixed: Array,
    rho: Array,
    state: Array,
    rows: Array,
) -> bool:
    """After `forward`: fills the gradient by the position, and tells whether it is finite.

    `slope` is the likelihood's gradient by theta (empty if theta is integrated out), and `by_rho`
    the direct gradient by rho of the likelihood and of rho's prior.
    """
    n_scales, (size, total) = len(rho), rows.shape
    sd = np.exp(rho[0] - rho_mode[0]) if has_dispersion else 1.0
    z, projected, running, slopes = state[NOISE], state[PROJECTED], state[RUNNING], state[SLOPES]
    for j in range(total):
        running[j] = slope[j] - state[PRECISION, j] * state[CENTRED, j] if len(slope) else 0.0
    _project(rows, state[GROUP_SD], running, projected)
    _colour(rows, state[GROUP_SD], projected, state[SOLVED])
    # `slopes` gathers the gradient by A's diagonal: through the centre, M z and the Jacobian.
    for j in range(total):
        own = state[GROUP_SD, j]
        shift = state[CENTRED, j] - state[CENTRE, j] - z[j] * own / 2
        slopes[j] = -state[SOLVED, j] * state[CENTRE, j] - own * (projected[j] * shift + own / 2)
        running[j] = 0.0
    for i in range(size):
        noise, pull = z[i], projected[i]
        for j in range(total):
            entry = rows[i, j]
            slopes[j] -= entry * (noise * running[j] + (noise * pull + 1) * entry / 2)
            running[j] += pull * entry
    if has_dispersion:
        by_rho[0] += total + _dot(z, projected) + 2 * sd * sd * _dot(slopes, state[PRECISION])
    for j in range(total):
        slopes[j] = slopes[j] * sd * sd + (1 / state[PRECISION, j] - state[CENTRED, j] ** 2) / 2
    for j in range(len(gradient)):
        gradient[j] = projected[j - n_scales] * sd if j >= n_scales else 0.0
    for k in range(n_scales):
        _add(
            gradient, by_rho[k] - 2 * np.exp(-2 * rho[k]) * _dot(slopes, structure[k]), rho_root[k]
        )
    return math.isfinite(_dot(gradient, gradient))


@numba.njit(f"float64({_V}, {_V}, {_V}, {_M}, {_V}, {_V}, {_V})", **_OPTIONS)
def logistic(
    theta: Array, slope: Array, keep: Array, matrix: Array, offset: Array, y: Array, trials: Array
) -> float:
    """The commonest likelihood that cannot be integrated: fills `slope`, and returns its value."""
    value = 0.0
    for j in range(len(slope)):
        slope[j] = 0.0
    for i in range(len(y)):
        eta = offset[i]
        for j in range(len(theta)):
            eta += matrix[i, j] * theta[j]
        small = math.exp(-abs(eta))
        value += keep[i] * (y[i] * eta - trials[i] * (max(eta, 0.0) + math.log(1 + small)))
        residual = keep[i] * (y[i] - trials[i] * (1.0 if eta > 0 else small) / (1 + small))
        for j in range(len(slope)):
            slope[j] += residual * matrix[i, j]
    return value
