"""The likelihood of one response with a linear predictor."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from bayesfd._families.response import Response
from bayesfd._inference import integrated
from bayesfd._inference.factor import Curvature, Factor
from bayesfd._inference.problem import Likelihood
from bayesfd._priors.gaussian import GaussianPrior
from bayesfd._support.arrays import Array, blocks
from bayesfd._terms.design import Design, Inputs


class Glm(Likelihood):
    """eta = matrix @ theta[:p] + theta[p:][codes] + offset."""

    is_linear = True

    def __init__(
        self, response: Response, matrix: Array, offset: Array, codes: Array | None, n_groups: int
    ) -> None:
        super().__init__(len(matrix))
        self.response, self.matrix, self.offset = response, matrix, offset
        self.codes, self.n_groups = codes, n_groups
        self.is_normal = response.is_normal
        self._unit_curvature: Curvature | None = None
        if codes is not None:
            entries = np.ones(len(codes)), (codes, np.arange(len(codes)))
            self.members = sparse.csr_array(entries, shape=(n_groups, len(codes)))

    @staticmethod
    def parts(design: Design, inputs: Inputs) -> tuple[Array, Array, Array | None, int]:
        """The constructor's arguments after the response."""
        codes = inputs.codes[-1] if inputs.codes else None
        matrix = design.columns(inputs, len(design.groupings) - 1)
        return matrix, inputs.offset, codes, design.sparse_size

    def without(self, rows: Array) -> Likelihood:
        other: Any = super().without(rows)
        other._unit_curvature = None
        return other

    def restricted(self, keep: Array) -> Glm:
        """The model with only the marked coefficients."""
        size = self.matrix.shape[1]
        codes, n_groups = (self.codes, self.n_groups) if keep[size:].any() else (None, 0)
        return Glm(self.response, self.matrix[:, keep[:size]], self.offset, codes, n_groups)

    def on_rows(self, rows: Array) -> Glm:
        response = self.response
        response = replace(response, values=response.values[rows], trials=response.trials[rows])
        codes = None if self.codes is None else self.codes[rows]
        return Glm(response, self.matrix[rows], self.offset[rows], codes, self.n_groups)

    def predictor(self, theta: Array, rows: Any = slice(None)) -> Array:
        """eta for one theta, or for a row of them for each draw."""
        if self.codes is None:
            return theta @ self.matrix[rows].T + self.offset[rows]
        size = self.matrix.shape[1]
        effects = theta[..., size:][..., self.codes[rows]]
        return theta[..., :size] @ self.matrix[rows].T + effects + self.offset[rows]

    def linear_predictor(self, theta: Array) -> Array:
        return self.predictor(theta)

    def pull_back(self, by_eta: Array) -> Array:
        if self.codes is None:
            return by_eta @ self.matrix
        return np.concatenate(
            [by_eta @ self.matrix, np.bincount(self.codes, by_eta, self.n_groups)]
        )

    def pull_back_each(self, by_eta: Array) -> Array:
        """`pull_back` of each row."""
        if self.codes is None:
            return by_eta @ self.matrix
        return np.hstack([by_eta @ self.matrix, (self.members @ by_eta.T).T])

    def evaluate(self, theta: Array, aux: Array) -> tuple[float, Array, Array]:
        response, eta = self.response, self.predictor(theta)
        arguments = response.values, response.trials, eta, aux
        by_eta, by_aux = response.family.gradient(*arguments)
        value = self.masked(response.family.kernel(*arguments)).sum()
        slopes = np.array([self.masked(slope).sum() for slope in by_aux]) if by_aux else aux
        return value, self.pull_back(self.masked(by_eta)), slopes

    def kernel(self, theta: Array, aux: Array) -> Callable[[Array], tuple[float, Array]] | None:
        if self.response.link_name != "logit" or self.codes is not None:
            return None
        from bayesfd._inference import kernels

        keep, score = self.masked(np.ones(self.n_rows)), np.zeros(len(theta))
        data = keep, self.matrix, self.offset, self.response.values, self.response.trials
        arguments = theta, score, *(np.require(array, float, ["C", "W"]) for array in data)
        return lambda by_aux: (kernels.logistic(*arguments), score)

    def mean_score(self, theta: Array, aux: Array, factor: Factor) -> Array:
        """Each row's eta is normal, so three Gauss–Hermite nodes do."""
        variances = np.empty(self.n_rows)
        for rows in blocks(self.n_rows, factor.size):
            variances[rows] = ((self.predictor(factor.rows, rows) - self.offset[rows]) ** 2).sum(0)
        if self.codes is not None:
            variances += factor.group_sd[self.codes] ** 2
        eta = self.predictor(theta) + np.outer([0, -1, 1], np.sqrt(3 * variances))
        response = self.response
        by_eta = response.family.gradient(response.values, response.trials, eta, aux)[0]
        return self.pull_back(self.masked(np.array([4, 1, 1]) / 6 @ by_eta))

    def weights(self, theta: Array, aux: Array) -> Array:
        eta = self.predictor(theta)
        return self.masked(self.response.family.information(self.response.trials, eta, aux))

    def curvature(self, theta: Array, aux: Array) -> Curvature:
        if not self.is_normal:
            return self.weighted_products(self.matrix, self.weights(theta, aux))
        if self._unit_curvature is None:
            ones = self.masked(np.ones(self.n_rows))
            self._unit_curvature = self.weighted_products(self.matrix, ones)
        return self._unit_curvature.scaled(np.exp(-2 * aux[0]))

    def weighted_products(self, jacobian: Array, weights: Array) -> Curvature:
        """J'WJ, with the groups' indicators after the columns of `jacobian`."""
        dense = np.zeros((jacobian.shape[1], jacobian.shape[1]))
        for rows in blocks(len(jacobian), 20 * jacobian.shape[1]):
            rooted = jacobian[rows] * np.sqrt(weights[rows])[:, None]
            dense += rooted.T @ rooted
        if self.codes is None:
            return Curvature.full(dense)
        return Curvature(
            dense, self.members @ (jacobian * weights[:, None]), self.members @ weights
        )

    def pointwise(self, theta: Array, aux: Array, rows: Array) -> Array:
        return self.response.log_density(self.predictor(theta, rows), aux.T[:, :, None], rows)

    def integrated(
        self, prior: GaussianPrior, theta: Array, rho: Array
    ) -> Callable[[list[Array]], Array] | None:
        if self.is_normal:
            return partial(integrated.all_coefficients, self, prior, rho)
        if self.codes is not None:
            return partial(integrated.group_effect, self, prior, theta, rho)
        return None
