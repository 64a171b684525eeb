"""Whether a term matters, or is linear.

The model is fitted without the term. In its working linear model, the term's scores are
independent standard normals after a rotation, so the Bayes factor for adding the term has a null
distribution that can be simulated. The p-value comes from that, whatever the prior.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.special import logsumexp

from bayesfd._base.arrays import Array
from bayesfd._base.errors import FormulaError, one_of, suggestion
from bayesfd._data.names import find_name
from bayesfd._inference.laplace import find_mode
from bayesfd._posterior.description import Description, NullModel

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


def _test(model: NullModel) -> tuple[float, float]:
    glm: Any = model.problem.likelihood
    prior, columns = model.problem.prior, model.columns
    if not glm.matrix.shape[1]:
        raise FormulaError("A test needs something to remain in the model: add an intercept.")
    at = find_mode(model.problem).at
    response, aux = glm.response, at.rho[: model.problem.n_aux]
    pull = response.family.gradient(response.values, response.trials, glm.predictor(at.theta), aux)[
        0
    ]
    weights = glm.weights(at.theta, aux)
    overlap = at.factor.project(np.array([glm.pull_back(weights * column) for column in columns.T]))
    gross = (columns.T * weights) @ columns
    strengths, axes = np.linalg.eigh(gross - overlap @ overlap.T)
    seen = strengths > max(1e-9 * strengths[-1], 1e-12 * np.trace(gross))
    if not seen.any():
        return 1.0, 0.0
    squares = (pull @ columns @ axes[:, seen]) ** 2 / strengths[seen]
    rng = np.random.default_rng(0)
    null_squares, freedom = rng.standard_normal((_SIMULATIONS, seen.sum())) ** 2, None
    if prior.has_dispersion:  # it was estimated, so only shares of the total mean anything
        freedom = max(
            glm.n_rows - (1 - at.precision * at.factor.variances())[prior.fixed > 0].sum(), 1
        )
        squares /= (pull**2 / weights).sum() + at.precision @ (at.theta - prior.mean) ** 2
        rest = rng.chisquare(max(freedom - seen.sum(), 1e-3), _SIMULATIONS)
        null_squares /= (null_squares.sum(axis=1) + rest)[:, None]
    factors = _log_bayes_factors(np.vstack([squares, null_squares]), strengths[seen], freedom)
    return float((factors >= factors[0]).mean()), float(factors[0])


def _log_bayes_factors(squares: Array, strengths: Array, freedom: float | None) -> Array:
    ratios = np.outer(strengths / strengths.max(), _STRENGTHS)
    explained = squares @ (ratios / (1 + ratios))
    if freedom is not None:
        explained = -freedom * np.log(np.maximum(1 - explained, 1e-12))
    return logsumexp((explained - np.log1p(ratios).sum(axis=0)) / 2, axis=1) - np.log(
        len(_STRENGTHS)
    )
