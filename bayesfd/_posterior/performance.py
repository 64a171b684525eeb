"""How good a fit is: Bayesian R², and the leave-one-out RMSE or AUC."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from bayesfd._families.response import Response
from bayesfd._posterior.bands import interval
from bayesfd._posterior.loo import held_out_checks
from bayesfd._posterior.posterior import Posterior
from bayesfd._posterior.predict import FITTED
from bayesfd._support.arrays import Array, blocks
from bayesfd._support.errors import FormulaError

_DRAWS, _REPLICATES = 500, 400


def applies(posterior: Posterior) -> bool:
    return bool(posterior.description.scalar_responses()) and not posterior.user_likelihood


def r_squared(posterior: Posterior) -> dict[str, Array]:
    """By row name, draws of var(fit) / (var(fit) + var(residual)) (Gelman and others, 2019)."""
    responses, draws = posterior.description.scalar_responses(), posterior.draws
    some = np.append(0, np.arange(1, draws.count + 1, -(-draws.count // _DRAWS) | 1))
    forecast = posterior.description.forecast(
        replace(draws, theta=draws.theta[some], rho=draws.rho[some]), None
    )
    y, trials = (
        np.column_stack([getattr(r, key) for r in responses]) for key in ("values", "trials")
    )
    weights, sums = _weights(responses[0]), np.zeros((2, 2, len(some), len(responses)))
    for rows in blocks(len(y), 4 * len(some) * len(responses)):
        fitted = forecast.block(rows, FITTED, np.random.default_rng(0)) * trials[rows]
        parts = np.array([fitted - weights @ y, y[rows] - fitted])
        sums += [weights[rows] @ parts, weights[rows] @ parts**2]
    explained, left = (sums[1] - sums[0] ** 2)[:, 1:]
    return dict(zip(_names("R2", responses), (explained / (explained + left)).T))


def r_squared_text(posterior: Posterior) -> str:
    if not applies(posterior):
        return ""
    parts = [
        "{} {:.3f} [{:.3f}, {:.3f}]".format(name, *np.quantile(values, [0.5, 0.025, 0.975]))
        for name, values in r_squared(posterior).items()
    ]
    return "Bayesian " + "; ".join(parts).replace("R2", "R²")


def table(posterior: Posterior, prob: float) -> pd.DataFrame:
    if not applies(posterior):
        raise FormulaError(
            "performance() is for scalar responses. FGSCA has R2 and FIT in its summary()."
        )
    rows = {name: [np.median(v), *interval(v, prob)] for name, v in r_squared(posterior).items()}
    responses = posterior.description.scalar_responses()
    for j, response in enumerate(responses):
        predicted, rng = (
            held_out_checks(posterior, j)[0] * response.trials,
            np.random.default_rng(0),
        )
        name, measure = ("loo_auc", _auc) if response.levels else ("loo_rmse", _rmse)
        # The interval is of which rows were sampled, by the Bayesian bootstrap.
        order = np.argsort(predicted, kind="stable")
        pairs, weights = (response.values[order], predicted[order]), _weights(response)[order]
        others = [
            measure(*pairs, weights * rng.exponential(size=len(order))) for _ in range(_REPLICATES)
        ]
        rows[_names(name, responses)[j]] = [
            measure(*pairs, weights),
            *interval(np.array(others), prob),
        ]
    return pd.DataFrame(rows, ["estimate", "lower", "upper"]).T.astype(float)


def _names(name: str, responses: list[Response]) -> list[str]:
    return [name + f"[{response.name}]" * (len(responses) > 1) for response in responses]


def _weights(response: Response) -> Array:
    weights = np.ones(len(response.values)) if response.weights is None else response.weights
    return weights / weights.sum()


def _rmse(y: Array, predicted: Array, weights: Array) -> float:
    return float(np.sqrt(np.average((y - predicted) ** 2, weights=weights)))


def _auc(y: Array, predicted: Array, weights: Array) -> float:
    """For rising predictions. Ties count half."""
    codes = np.append(0, np.cumsum(np.diff(predicted) > 0))
    cases, controls = (np.bincount(codes, weights * (y == side)) for side in (1, 0))
    return float(cases @ (controls.cumsum() - controls / 2) / (cases.sum() * controls.sum()))
