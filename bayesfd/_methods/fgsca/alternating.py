"""The paper's criterion (20), minimised by alternating least squares for many weightings at once.

Curves enter as coordinates in an orthonormal basis, so they differ from columns only in their
scaling and their penalty. Everything is over N, and depends on the rows only through their
weighted covariance. The first axis of every array is the weighting.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesfd._methods.fgsca.paths import PathModel
from bayesfd._support.arrays import Array, blocks, consecutive

TOLERANCE = 1e-7
SWEEPS = 2000


@dataclass(frozen=True)
class Criterion:
    model: PathModel
    values: Array  # (rows, all coordinates), centred
    sizes: list[int]
    penalties: list[Array | None]  # None for columns

    @property
    def where(self) -> list[slice]:
        return consecutive(self.sizes)

    def standardise(self, shares: Array) -> tuple[Array, Array, Array]:
        """Means, scales and the scaled covariance; each weighting's `shares` sum to 1."""
        width = self.values.shape[1]
        means, second = shares @ self.values, np.zeros((len(shares), width * width))
        for rows in blocks(len(self.values), width * width):
            part = self.values[rows]
            second += shares[:, rows] @ (part[:, :, None] * part[:, None]).reshape(len(part), -1)
        covariance = second.reshape(-1, width, width) - means[:, :, None] * means[:, None]
        # A fold may leave a column constant.
        variances = np.maximum(
            np.diagonal(covariance, axis1=1, axis2=2), 1e-12 * self.values.var(axis=0) + 1e-300
        )
        for at, penalty in zip(self.where, self.penalties):
            if penalty is not None:  # (32): curves are scaled as a whole
                variances[:, at] = variances[:, at].sum(axis=1, keepdims=True)
        scales = np.sqrt(variances)
        return means, scales, covariance / (scales[:, :, None] * scales[:, None])


@dataclass(frozen=True)
class Minimum:
    weights: Array
    loadings: Array
    paths: Array
    explained: Array
    measured: Array
    value: Array
    converged: Array


class WeightStep:
    """Minimises y'Py − 2b'y subject to y'Cy = 1, where P and C share the axes `frame`."""

    def __init__(self, covariance: Array, penalty: Array | None) -> None:
        identity = np.eye(covariance.shape[1])
        total = covariance + 1e-12 * identity + (0 if penalty is None else penalty)
        whitener = np.linalg.inv(np.linalg.cholesky(total))
        self.frame, self.share = whitener, None
        if penalty is not None:
            share, axes = np.linalg.eigh(whitener @ covariance @ whitener.mT)
            self.frame, self.share = axes.mT @ whitener, np.clip(share, 1e-15, 1)

    def __call__(self, target: Array, active: Array) -> Array:
        frame = self.frame[active]
        rotated = (frame @ target[:, :, None])[:, :, 0]
        if self.share is None:
            solved = rotated / np.linalg.norm(rotated, axis=1, keepdims=True)
        else:
            # Newton's method for the Lagrange multiplier, which rises to it from this bound.
            share = self.share[active]
            gaps, squares = 1 / share - 1 / share.max(axis=1, keepdims=True), rotated**2 / share
            multiplier = np.maximum((np.sqrt(squares) - gaps).max(axis=1, keepdims=True), 1e-100)
            for _ in range(50):
                terms = squares / (gaps + multiplier) ** 2
                norm = terms.sum(axis=1, keepdims=True)
                if np.abs(norm - 1).max() < 1e-12:
                    break
                multiplier += (
                    norm
                    * (np.sqrt(norm) - 1)
                    / (terms / (gaps + multiplier)).sum(axis=1, keepdims=True)
                )
            solved = rotated / (share * (gaps + multiplier) * np.sqrt(norm))
        return (solved[:, None] @ frame)[:, 0]


def _structure(model: PathModel, correlations: Array) -> tuple[Array, Array]:
    """The least-squares path matrix, and each component's R²."""
    matrix = np.zeros_like(correlations)
    for j in model.endogenous:
        causes = model.causes(j)
        among = correlations[:, causes][:, :, causes] + 1e-12 * np.eye(len(causes))
        matrix[:, causes, j] = np.linalg.solve(among, correlations[:, causes, j][:, :, None])[
            :, :, 0
        ]
    return matrix, (matrix * correlations).sum(axis=1)


def minimise(criterion: Criterion, covariance: Array, smoothing: Array, start: Array) -> Minimum:
    """`smoothing` is (weightings or 1, components, 2): λ and ρ over N. `start` holds weights."""
    model, where, count = criterion.model, criterion.where, len(covariance)
    smoothing = np.broadcast_to(smoothing, (count, len(where), 2))
    steps, smoothers = [], []
    # `spread` holds each component's weights in its own column; `products` is covariance @ spread.
    spread = np.zeros((count, covariance.shape[1], len(where)))
    for k, (at, penalty) in enumerate(zip(where, criterion.penalties)):
        within, y = (
            covariance[:, at, at],
            np.broadcast_to(start[:, at], (count, at.stop - at.start)),
        )
        steps.append(
            WeightStep(
                within, None if penalty is None else smoothing[:, k, 0, None, None] * penalty
            )
        )
        smoothers.append(
            within
            if penalty is None
            else np.linalg.solve(
                np.eye(len(penalty)) + smoothing[:, k, 1, None, None] * penalty, within
            )
        )
        spread[:, at, k] = y / np.sqrt(np.einsum("bi,bij,bj->b", y, within, y))[:, None]
    smoothers = [covariance[:, at, at] @ smoother for at, smoother in zip(where, smoothers)]
    active, is_effect = np.arange(count), np.isin(np.arange(len(where)), model.endogenous)
    for _ in range(SWEEPS):
        current, among = spread[active], covariance[active]
        before = among @ current
        residual = (np.eye(len(where)) - _structure(model, current.mT @ before)[0]) * is_effect
        coupling = residual @ residual.mT * (1 - np.eye(len(where)))
        for k, at in enumerate(where):
            target = smoothers[k][active] @ current[:, at, k, None] - among[:, at] @ (
                current @ coupling[:, :, k, None]
            )
            current[:, at, k] = steps[k](target[:, :, 0], active)
        spread[active] = current
        active = active[np.abs(among @ current - before).max(axis=(1, 2)) > TOLERANCE]
        if not len(active):
            break
    return _finish(criterion, covariance, smoothing, spread, ~np.isin(np.arange(count), active))


def _finish(
    criterion: Criterion, covariance: Array, smoothing: Array, spread: Array, converged: Array
) -> Minimum:
    model, products, weights = criterion.model, covariance @ spread, spread.sum(axis=2)
    matrix, explained = _structure(model, spread.mT @ products)
    plain = np.hstack([products[:, at, k] for k, at in enumerate(criterion.where)])
    loadings, roughness = plain.copy(), np.zeros(len(covariance))
    for k, (at, penalty) in enumerate(zip(criterion.where, criterion.penalties)):
        if penalty is not None:
            system = np.eye(len(penalty)) + smoothing[:, k, 1, None, None] * penalty
            loadings[:, at] = np.linalg.solve(system, plain[:, at, None])[:, :, 0]
            for amount, values in zip(smoothing[:, k].T, (weights[:, at], loadings[:, at])):
                roughness += amount * ((values @ penalty) * values).sum(axis=1)
    measured = (loadings * (2 * plain - loadings)).sum(axis=1)
    total = np.trace(covariance, axis1=1, axis2=2) + len(model.endogenous)
    paths = matrix[:, [i for i, _ in model.edges], [j for _, j in model.edges]]
    return Minimum(
        weights,
        loadings,
        paths,
        explained,
        measured,
        total - measured - explained.sum(axis=1) + roughness,
        converged,
    )


def paths_for(criterion: Criterion, weights: Array, covariance: Array) -> Array:
    """The least-squares paths among the scores that these weights give."""
    owner = np.repeat(np.eye(len(criterion.sizes)), criterion.sizes, axis=0)
    among = (spread := weights[:, :, None] * owner).mT @ covariance @ spread
    sds, edges = np.sqrt(np.diagonal(among, axis1=1, axis2=2)), criterion.model.edges
    matrix = _structure(criterion.model, among / (sds[:, :, None] * sds[:, None]))[0]
    return matrix[:, [i for i, _ in edges], [j for _, j in edges]]


def leading_start(criterion: Criterion, covariance: Array) -> Array:
    """Each set's first principal axis."""
    return np.hstack([np.linalg.eigh(covariance[:, at, at])[1][:, :, -1] for at in criterion.where])


def held_out_errors(criterion: Criterion, test: Array, smoothing: Array) -> Array:
    """(smoothings, test rows): squared measurement plus structural errors, fitted on the rest."""
    means, scales, covariance = criterion.standardise((~test / (~test).sum())[None])
    many = np.broadcast_to(covariance, (len(smoothing), *covariance.shape[1:]))
    found = minimise(
        criterion, many, smoothing / (~test).sum(), leading_start(criterion, covariance)
    )
    standard = (criterion.values[test] - means) / scales
    return row_errors(criterion, standard, found.weights, found.loadings, found.paths)


def row_errors(
    criterion: Criterion, standard: Array, weights: Array, loadings: Array, paths: Array
) -> Array:
    """(fits, rows): squared measurement plus structural errors of standardised rows."""
    scores = np.stack([weights[:, at] @ standard[:, at].T for at in criterion.where], axis=-1)
    structural = (scores - scores @ criterion.model.matrix(paths))[:, :, criterion.model.endogenous]
    errors = (structural**2).sum(axis=2) + (standard**2).sum(axis=1)
    for k, at in enumerate(criterion.where):
        own, score = loadings[:, at], scores[:, :, k]
        errors += score * (
            score * (own**2).sum(axis=1, keepdims=True) - 2 * own @ standard[:, at].T
        )
    return errors
