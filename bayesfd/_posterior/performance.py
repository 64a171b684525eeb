"""How good a fit is: Bayesian R², and leave-one-out measures that suit the response."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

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
_PAIRED_ROWS = 2000
# From weights of the rows to a measure.
Measure = Callable[[Array], float]


def applies(posterior: Posterior) -> bool:
    return bool(posterior.description.scalar_responses()) and not posterior.user_likelihood


def r_squared(posterior: Posterior) -> dict[str, Array]:
    """By row name, draws of var(fit) / (var(fit) + var(residual)) (Gelman and others, 2019)."""
    responses, draws = posterior.description.scalar_responses(), posterior.draws
    if responses[0].has_many_levels or responses[0].censoring is not None:
        return {}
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
    return "Bayesian " * bool(parts) + "; ".join(parts).replace("R2", "R²")


def table(posterior: Posterior, prob: float) -> pd.DataFrame:
    if not applies(posterior):
        raise FormulaError(
            "performance() is for scalar responses. FGSCA has R2 and FIT in its summary()."
        )
    rows = {name: [np.median(v), *interval(v, prob)] for name, v in r_squared(posterior).items()}
    responses = posterior.description.scalar_responses()
    for j, response in enumerate(responses):
        predicted = held_out_checks(posterior, j)[0]
        order = np.argsort(
            predicted.reshape(len(predicted), -1)[:, 0] * response.trials, kind="stable"
        )
        if response.censoring is not None:  # whose measure is of all pairs
            order = order[:: -(-len(order) // _PAIRED_ROWS)]
        weights = _weights(response)[order]
        for name, measure in _measures(response.on_rows(order), predicted[order]).items():
            # The interval is of which rows were sampled, by the Bayesian bootstrap.
            rng = np.random.default_rng(0)
            others = [
                measure(weights * rng.exponential(size=len(order))) for _ in range(_REPLICATES)
            ]
            rows[_names(name, responses)[j]] = [measure(weights), *interval(np.array(others), prob)]
    return pd.DataFrame(rows, ["estimate", "lower", "upper"]).T.astype(float)


def _measures(response: Response, predicted: Array) -> dict[str, Measure]:
    y = response.values
    if response.censoring is not None:
        return {"loo_concordance": _concordance(response, predicted)}
    if response.has_many_levels:
        losses = -np.log(np.maximum(predicted[np.arange(len(y)), y.astype(int)], 1e-300))
        by_row = {"loo_accuracy": predicted.argmax(axis=1) == y, "loo_log_loss": losses}
        return {name: partial(_mean, values) for name, values in by_row.items()}
    name, measure = ("loo_auc", _auc) if response.is_binary else ("loo_rmse", _rmse)
    return {name: partial(measure, y, predicted * response.trials)}


def _mean(values: Array, weights: Array) -> float:
    return float(np.average(values, weights=weights))


def _concordance(response: Response, predicted: Array) -> Measure:
    """Harrell's: of the pairs whose order is known, the share that is predicted in that order."""
    y, sides = response.values, response.censoring
    assert sides is not None
    is_earlier = (y[:, None] < y) | ((y[:, None] == y) & (sides[:, None] < sides))
    known = is_earlier & (sides[:, None] <= 0) & (sides >= 0)
    if response.strata is not None:
        known &= response.strata[:, None] == response.strata
    if response.entry is not None:
        known &= (response.entry < y[:, None]) | (response.entry == 0)
    rising = np.sign(predicted - predicted[:, None]) * (-1 if response.is_survival else 1)
    pairs, right = known.astype(np.float32), (known * (1 + rising) / 2).astype(np.float32)

    def measure(weights: Array) -> float:
        weights = weights.astype(np.float32)
        return float(weights @ right @ weights / (weights @ pairs @ weights))

    return measure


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
