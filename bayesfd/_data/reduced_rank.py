"""The model behind FPCA: value = mean(t) + Σ score · eigenfunction(t) + white noise.

Mean and eigenfunctions are penalised splines, fitted by EM with the scores integrated out, so
one algorithm serves dense, gappy, irregular and sparse curves.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import linalg

from bayesfd._base.arrays import Array
from bayesfd._base.errors import DataError
from bayesfd._base.storage import stored
from bayesfd._bases.basis import Basis, stable_signs
from bayesfd._bases.smoother import observed_patterns


@stored("moments")
@dataclass(frozen=True)
class Moments:
    """All that a spline model with white noise needs of the raw points."""

    gram: Array  # (patterns, k, k): B'B at each distinct set of times
    pattern: Array  # (curves,): which set of times
    cross: Array  # (curves, k): B'y
    squares: Array  # (curves,): y'y
    counts: Array  # (curves,)

    @classmethod
    def of(cls, basis: Basis, values: Array, times: Array) -> Moments:
        grams: list[Array] = []
        pattern = np.empty(len(values), dtype=np.int64)
        cross = np.empty((len(values), basis.size))
        for rows, at, observed in observed_patterns(values, times):
            design = basis(at)
            pattern[rows], cross[rows] = len(grams), observed @ design
            grams.append(design.T @ design)
        counts = (~np.isnan(values)).sum(axis=1)
        return cls(np.array(grams), pattern, cross, np.nansum(values**2, axis=1), counts)

    def sum_by_pattern(self, values: Array) -> Array:
        if len(self.gram) == 1:
            return values.sum(axis=0, keepdims=True)
        order, starts = self._runs
        return np.add.reduceat(values[order], starts)

    @cached_property
    def _runs(self) -> tuple[Array, Array]:
        order = np.argsort(self.pattern, kind="stable")
        return order, np.searchsorted(self.pattern[order], np.arange(len(self.gram)))

    def times_gram(self, columns: Array) -> Array:
        """B'B @ columns, for each pattern."""
        size = self.gram.shape[1]
        return (self.gram.reshape(-1, size) @ columns).reshape(len(self.gram), size, -1)


@stored("reduced_rank")
@dataclass(frozen=True)
class ReducedRank:
    """A fitted model of curves that were standardised as (value − level) / scale."""

    basis: Basis
    level: float
    scale: float
    mean: Array  # (k,)
    loadings: Array  # (k, rank): orthogonal functions, times the sd of their scores
    noise: float  # a variance
    roughness: Array  # (1 + rank,): the penalty weights

    @classmethod
    def learn(cls, basis: Basis, rank: int, values: Array, times: Array) -> ReducedRank:
        level, scale = float(np.nanmean(values)), float(np.nanstd(values))
        if not scale > 1e-12 * abs(level):
            raise DataError("The curves are all the same constant, so they have no components.")
        moments = Moments.of(basis, (values - level) / scale, times)
        model = _rough_start(basis, level, scale, rank, moments).refined(moments)
        variances = model.variances
        if not variances[0] > 1e-14:
            raise DataError("The curves do not differ from each other, so they have no components.")
        # A component far below the noise is on its way to zero, where EM creeps.
        alive = max(1, int((variances > 1e-4 * model.noise / moments.counts.mean()).sum()))
        return replace(
            model, loadings=model.loadings[:, :alive], roughness=model.roughness[: alive + 1]
        )

    @cached_property
    def metric(self) -> Array:
        return self.basis.gram() / self.basis.span

    @property
    def variances(self) -> Array:
        """Each component's mean square over the domain, in standardised units."""
        return np.einsum("kj,kl,lj->j", self.loadings, self.metric, self.loadings)

    @property
    def eigenvalues(self) -> Array:
        return self.variances * self.scale**2 * self.basis.span

    @property
    def eigenfunctions(self) -> Array:
        """Coefficients, by column, of functions whose squares integrate to 1."""
        return self.loadings / np.sqrt(self.variances * self.basis.span)

    def moments(self, values: Array, times: Array) -> Moments:
        return Moments.of(self.basis, (values - self.level) / self.scale, times)

    def condition(self, moments: Moments) -> tuple[Array, Array]:
        """The mean of each curve's unit-variance scores, and their covariance by pattern."""
        products = moments.times_gram(self.loadings)
        precision = self.loadings.T @ products / self.noise + np.eye(self.loadings.shape[1])
        covariance = np.linalg.inv(precision)
        pull = moments.cross @ self.loadings - (self.mean @ products)[moments.pattern]
        if len(covariance) == 1:
            return pull @ covariance[0] / self.noise, covariance
        return np.einsum("ijk,ik->ij", covariance[moments.pattern], pull) / self.noise, covariance

    def curves(self, scores: Array, points: Array, derivative: int = 0) -> Array:
        """The curves with these unit-variance scores, in the user's units."""
        coefficients = self.mean + scores @ self.loadings[:, : scores.shape[1]].T
        level = 0 if derivative else self.level
        return level + self.scale * coefficients @ self.basis(points, derivative).T

    def aic(self, moments: Moments) -> Array:
        """The conditional AIC of 1, 2, … components, which counts every score as a parameter."""
        scores, _ = self.condition(moments)
        total, result = moments.counts.sum(), []
        for rank in range(1, scores.shape[1] + 1):
            fitted = self.mean + scores[:, :rank] @ self.loadings[:, :rank].T
            energy = moments.sum_by_pattern(fitted[:, :, None] * fitted[:, None]) * moments.gram
            squares = moments.squares.sum() - 2 * (fitted * moments.cross).sum() + energy.sum()
            result.append(total * np.log(max(squares / total, 1e-14)) + 2 * len(scores) * rank)
        return np.array(result)

    def refined(
        self, moments: Moments, weights: Array | None = None, tolerance: float = 1e-4
    ) -> ReducedRank:
        """The result of EM from here. With bootstrap `weights` the smoothing is held fixed."""
        model, penalty, metric = self, self.basis.penalty(), self.metric
        root = np.linalg.cholesky(metric).T
        outline = self.basis(np.linspace(self.basis.lower, self.basis.upper, 100))
        for _ in range(200):
            previous = model
            model = model._step(moments, weights, penalty, root, outline)
            model.__dict__["metric"] = metric
            before, after = (root @ each.loadings for each in (previous, model))
            change = np.abs(after @ after.T - before @ before.T).max() / (after**2).sum()
            if change < tolerance and abs(np.log(model.noise / previous.noise)) < 10 * tolerance:
                break
        return model

    def _step(
        self, moments: Moments, weights: Array | None, penalty: Array, root: Array, outline: Array
    ) -> ReducedRank:
        scores, covariance = self.condition(moments)
        share = np.ones(len(scores)) if weights is None else weights
        full = np.column_stack([np.ones(len(scores)), scores])
        weighted = full * share[:, None]
        second = moments.sum_by_pattern(weighted[:, :, None] * full[:, None])
        second[:, 1:, 1:] += second[:, :1, :1] * covariance
        width, size = full.shape[1], self.basis.size
        systems = second.reshape(len(second), -1).T @ moments.gram.reshape(len(second), -1)
        systems = systems.reshape(width, width, size, size)
        targets = weighted.T @ moments.cross
        columns, roughness = np.vstack([self.mean, self.loadings.T]), self.roughness.copy()
        for j in range(width):
            own = systems[j, j]
            target = targets[j] - np.einsum("lab,lb->a", systems[j], columns) + own @ columns[j]
            unit = np.trace(own) / size
            inverse = np.linalg.inv(own + roughness[j] * penalty + 1e-10 * unit * np.eye(size))
            columns[j] = inverse @ target
            if weights is None:  # the Fellner–Schall update of the marginal likelihood
                freedom = max((inverse * own).sum() - 2, 1e-3)
                wiggle = max(columns[j] @ penalty @ columns[j], 1e-300)
                roughness[j] = np.clip(self.noise * freedom / wiggle, 1e-8 * unit, 1e6 * unit)
        energy = np.einsum("ja,jlab->lb", columns, systems)
        squares = share @ moments.squares + ((energy - 2 * targets) * columns).sum()
        noise = max(float(squares / (share @ moments.counts)), 1e-12)
        # Re-centring and whitening the scores (parameter expansion) is what makes EM quick.
        total = second.sum(axis=0) / share.sum()
        centre = total[0, 1:]
        spread = np.linalg.cholesky(
            total[1:, 1:] - np.outer(centre, centre) + 1e-12 * np.eye(width - 1)
        )
        loadings = columns[1:].T @ spread
        rotation = np.linalg.svd(root @ loadings, full_matrices=False)[2].T
        mean, loadings = columns[0] + centre @ columns[1:], loadings @ rotation
        loadings *= stable_signs(outline @ loadings)
        return ReducedRank(self.basis, self.level, self.scale, mean, loadings, noise, roughness)


def _rough_start(
    basis: Basis, level: float, scale: float, rank: int, moments: Moments
) -> ReducedRank:
    """Principal components of lightly smoothed single curves."""
    metric, size = basis.gram() / basis.span, basis.size
    pooled = np.tensordot(np.bincount(moments.pattern), moments.gram, 1)
    mean = np.linalg.solve(pooled + 1e-3 * basis.penalty() + 1e-9 * metric, moments.cross.sum(0))
    stiffness = 1e-4 if np.median(moments.counts) >= 2 * size else 0.3
    inverses = np.linalg.inv(moments.gram + stiffness * (basis.penalty(order=1) + metric))
    residual = moments.cross - (moments.gram @ mean)[moments.pattern]
    each = np.array([inverses[p] @ row for p, row in zip(moments.pattern, residual)])
    variances, vectors = linalg.eigh(metric @ each.T @ each @ metric / len(each), metric)
    variances = np.maximum(variances, 1e-8 * max(variances[-1], 1e-20))
    loadings = (vectors * np.sqrt(variances))[:, ::-1][:, :rank]
    squares = moments.squares - (moments.cross + residual) @ mean - (each * residual).sum(axis=1)
    noise = max(float(squares.sum() / moments.counts.sum()), 1e-10)
    return ReducedRank(basis, level, scale, mean, loadings, noise, np.full(rank + 1, 1e-2))
