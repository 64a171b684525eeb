"""The leading principal components of a set of curves, as models use them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfd._base.arrays import Array
from bayesfd._base.errors import DataError, one_of, probability, whole_number
from bayesfd._base.storage import stored
from bayesfd._bases.basis import KINDS, Basis
from bayesfd._data.curves import Curves, in_blocks, points_of
from bayesfd._data.reduced_rank import ReducedRank

_LARGEST_BASIS = 100
_LARGEST_RANK = 40
_NEGLIGIBLE = 0.003


@stored("components")
@dataclass(frozen=True)
class Components:
    model: ReducedRank
    count: int

    @classmethod
    def learn(
        cls, sample: Curves, count: Any = None, k: int | None = None, kind: str = "bspline"
    ) -> Components:
        """`count` is a number, a share of variance, "aic", or None for 99% capped by AIC."""
        values, times = points_of(sample)
        if len(values) < 3:
            raise DataError(f"Principal components need at least 3 curves, not {len(values)}.")
        asked = 0
        if isinstance(count, str):
            one_of(count, ["aic"], "rule for the number of components")
        elif isinstance(count, float):
            probability(count, "A share of variance")
        elif count is not None:
            asked = whole_number(count, "The number of components", 1, _LARGEST_BASIS)
        points = float(np.median((~np.isnan(values)).sum(axis=1)))
        size = (
            max(int(np.clip(points // 2, 8, 40)), asked + 2)
            if k is None
            else whole_number(k, "k", 4, _LARGEST_BASIS)
        )
        rank, kind = max(int(np.clip(points // 5, 4, 20)), asked), one_of(kind, KINDS, "basis")
        while True:
            basis = Basis(kind, *sample.domain, size)
            model = ReducedRank.learn(basis, min(rank, size, len(values) - 1), values, times)
            by_aic = 1 + int(np.argmin(model.aic(model.moments(values, times))))
            # If even the last component matters, what passes for noise may hold more of them.
            is_full = (
                by_aic == rank and model.eigenvalues[-1] > _NEGLIGIBLE * model.eigenvalues.sum()
            )
            if not is_full or rank >= min(points - 1, _LARGEST_RANK):
                break
            rank = int(min(2 * rank, points - 1, _LARGEST_RANK))
            size = max(size, min(2 * rank, 60)) if k is None else size
        found = len(model.eigenvalues)
        if asked > found:
            raise DataError(
                f"{asked} components were asked for, but the curves vary in only {found} "
                "directions beyond their noise. Ask for fewer."
            )
        if asked:
            return cls(model, asked)
        explained = model.eigenvalues.cumsum() / model.eigenvalues.sum()
        by_share = 1 + int((explained[:-1] < (count if isinstance(count, float) else 0.99)).sum())
        if isinstance(count, float):
            return cls(model, by_share)
        return cls(model, by_aic if count == "aic" else min(by_aic, by_share))

    def scores(self, curves: Curves) -> tuple[Array, Array]:
        """The mean and covariance of each curve's scores, scaled to unit variance."""
        means = np.empty((len(curves), self.count))
        covariances = np.empty((len(curves), self.count, self.count))
        for rows, values, times in in_blocks(curves, cost=4):
            moments = self.model.moments(values, times)
            mean, covariance = self.model.condition(moments)
            means[rows] = mean[:, : self.count]
            covariances[rows] = covariance[:, : self.count, : self.count][moments.pattern]
        return means, covariances
