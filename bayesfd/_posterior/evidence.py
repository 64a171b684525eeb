"""Whether a term matters, or is linear.

The model is fitted without the term. In its working linear model, the term's scores are
independent standard normals after a rotation, so the Bayes factor for adding the term has a null
distribution that can be simulated. The p-value comes from that, whatever the prior.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import cast

import numpy as np
from scipy.special import logsumexp

from bayesfd._data.names import find_name
from bayesfd._inference.glm import Glm
from bayesfd._inference.laplace import Conditional
from bayesfd._inference.search import find_mode
from bayesfd._posterior.abilities import NullModel, Testable
from bayesfd._posterior.description import Description
from bayesfd._priors.gaussian import GaussianPrior
from bayesfd._support.arrays import Array
from bayesfd._support.errors import FormulaError, one_of, suggestion

_SIMULATIONS = 10_000
# The term's variance, relative to what the data can just resolve in its best direction.
_STRENGTHS = np.logspace(0, 6, 19)


@dataclass(frozen=True)
class Evidence:
    """The result of `Fit.test`.

    `statistic` is a log Bayes factor against the null, averaged over the term's size, and
    `p_value` the chance of one as large under the null. It is never below 1 / 10,001.
    """

    name: str
    null: str
    statistic: float
    p_value: float

    @property
    def reject(self) -> bool:
        """Whether the null is rejected at the 5% level."""
        return self.p_value <= 0.05

    def __repr__(self) -> str:
        verdict = "rejected" if self.reject else "not rejected"
        return f"That '{self.name}' is {self.null} is {verdict} at 5% (p = {self.p_value:.2g})."


def weigh(description: Description, name: str, null: str) -> Evidence:
    one_of(null, ("zero", "linear"), "null")
    if not isinstance(description, Testable):
        raise FormulaError(f"{description.method} has no test(): read an interval in summary().")
    name = find_name(str(name), dict.fromkeys(description.testable())) or name
    models = description.null_models(name, null)
    if not models:
        known = description.testable()
        if name in known:
            raise FormulaError(f"'{name}' can be tested against null='zero' only.")
        raise FormulaError(f"There is no term '{name}' to test. {suggestion(name, known)}")
    p_value, statistic = min(_test(model) for model in models)
    # Bonferroni's bound holds however several responses are correlated.
    return Evidence(name, null, statistic, min(1.0, p_value * len(models)))


@dataclass(frozen=True)
class Scores:
    """What the residuals of a fitted linear model say of further columns."""

    score: Array
    information: Array  # with the fitted model's coefficients integrated out
    gross: float  # its trace without that
    # If a dispersion was estimated, only shares of the total sum of squares mean anything.
    total: float
    freedom: float | None
    # By row: the columns less their fit by the model, and the squared residual over the expected.
    residual_columns: Array
    excess: Array

    @classmethod
    def of(cls, glm: Glm, prior: GaussianPrior, at: Conditional, columns: Array) -> Scores:
        response, aux = glm.response, at.rho[: len(prior.auxiliary)]
        eta, weights = glm.predictor(at.theta), glm.weights(at.theta, aux)
        by_eta = response.family.gradient(response.values, response.trials, eta, aux)[0]
        weighted = columns.T * weights
        overlap, gross = at.factor.project(glm.pull_back_each(weighted)), weighted @ columns
        total, freedom = 1.0, None
        if prior.has_dispersion:
            fixed = (1 - at.precision * at.factor.variances())[prior.fixed > 0].sum()
            total = (by_eta**2 / weights).sum() + at.precision @ (at.theta - prior.mean) ** 2
            freedom = max(glm.n_rows - fixed, 1)
        left = columns.T - (glm.predictor(at.factor.colour(overlap)) - glm.offset)
        squares = by_eta**2 / np.maximum(weights, 1e-300)
        excess = squares / (squares.mean() if prior.has_dispersion else 1)
        information = gross - overlap @ overlap.T
        by_row = left.T * np.sqrt(weights)[:, None], excess
        return cls(by_eta @ columns, information, np.trace(gross), total, freedom, *by_row)

    def rotated(self, first: int | None = None, robust: bool = False) -> tuple[Array, Array]:
        """The independent squared scores of all or the first columns, and their informations.

        `robust` discounts a direction that rests on rows with large residuals, as a sandwich does.
        """
        strengths, axes = np.linalg.eigh(self.information[:first, :first])
        seen = strengths > max(1e-9 * strengths[-1], 1e-12 * self.gross)
        squares = (self.score[:first] @ axes[:, seen]) ** 2 / strengths[seen]
        if robust:
            shares = (self.residual_columns[:, :first] @ axes[:, seen]) ** 2
            squares /= np.maximum(self.excess @ shares / (shares.sum(axis=0) + 1e-300), 1)
        return squares / self.total, strengths[seen]

    def log_bayes_factor(self) -> float:
        squares, strengths = self.rotated(robust=True)
        if not len(squares):
            return 0.0
        return float(_log_bayes_factors(squares[None], strengths, self.freedom)[0])

    def deviance(self, first: int) -> float:
        """About how much the first columns would lower the deviance."""
        explained = float(self.rotated(first)[0].sum())
        if self.freedom is None:
            return explained
        return -self.freedom * math.log(max(1 - explained, 1e-12))


def _test(model: NullModel) -> tuple[float, float]:
    glm = cast(Glm, model.problem.likelihood)
    if not glm.matrix.shape[1]:
        raise FormulaError("A test needs something to remain in the model: add an intercept.")
    scores = Scores.of(glm, model.problem.prior, find_mode(model.problem).at, model.columns)
    (squares, strengths), freedom = scores.rotated(), scores.freedom
    if not len(squares):
        return 1.0, 0.0
    rng = np.random.default_rng(0)
    null_squares = rng.standard_normal((_SIMULATIONS, len(squares))) ** 2
    if freedom is not None:
        rest = rng.chisquare(max(freedom - len(squares), 1e-3), _SIMULATIONS)
        null_squares /= (null_squares.sum(axis=1) + rest)[:, None]
    factors = _log_bayes_factors(np.vstack([squares, null_squares]), strengths, freedom)
    return float((factors >= factors[0]).mean()), float(factors[0])


def _log_bayes_factors(squares: Array, strengths: Array, freedom: float | None) -> Array:
    ratios = np.outer(strengths / strengths.max(), _STRENGTHS)
    explained = squares @ (ratios / (1 + ratios))
    if freedom is not None:
        explained = -freedom * np.log(np.maximum(1 - explained, 1e-12))
    return logsumexp((explained - np.log1p(ratios).sum(axis=0)) / 2, axis=1) - np.log(
        len(_STRENGTHS)
    )
