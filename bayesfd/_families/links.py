"""Link functions, as the map from the linear predictor to the mean."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from bayesfd._support.arrays import Array


@dataclass(frozen=True)
class Link:
    link: Callable[[Any], Any]
    mean: Callable[[Array], Array]
    slope: Callable[[Array], Any]  # of the mean
    symbolic: Callable[[Any, Any], Any]  # the mean, given pytensor.tensor and the predictor
    is_unitless: bool = False
    # For probabilities, log p and log(1 − p) and the log slope, exact far into the tails.
    logs: Callable[[Array], tuple[Array, Array, Array]] | None = None


def _logit_logs(eta: Array) -> tuple[Array, Array, Array]:
    log_p = special.log_expit(eta)
    return log_p, log_p - eta, 2 * log_p - eta


def _probit_logs(eta: Array) -> tuple[Array, Array, Array]:
    return special.log_ndtr(eta), special.log_ndtr(-eta), -(eta**2 + np.log(2 * np.pi)) / 2


def _cloglog_logs(eta: Array) -> tuple[Array, Array, Array]:
    rate = np.exp(np.clip(eta, -700, 700))
    return np.log(-np.expm1(-rate)), -rate, eta - rate


def _positive(eta: Array) -> Array:
    return np.where(eta > 0, eta, np.nan)


LINKS = {
    "identity": Link(lambda mu: mu, lambda eta: eta, lambda eta: 1.0, lambda pt, eta: eta),
    "log": Link(np.log, np.exp, np.exp, lambda pt, eta: pt.exp(eta), True),
    "inverse": Link(
        lambda mu: 1 / mu, lambda eta: 1 / eta, lambda eta: -1 / eta**2, lambda pt, eta: 1 / eta
    ),
    "inverse_squared": Link(
        lambda mu: mu**-2.0,
        lambda eta: _positive(eta) ** -0.5,
        lambda eta: -0.5 * _positive(eta) ** -1.5,
        lambda pt, eta: eta**-0.5,
    ),
    "sqrt": Link(
        np.sqrt,
        lambda eta: _positive(eta) ** 2,
        lambda eta: 2 * eta,
        lambda pt, eta: pt.sign(eta) * eta**2,
    ),
    "logit": Link(
        special.logit,
        special.expit,
        lambda eta: 0.5 / (1 + np.cosh(np.minimum(np.abs(eta), 700))),
        lambda pt, eta: pt.sigmoid(eta),
        True,
        _logit_logs,
    ),
    "probit": Link(
        special.ndtri,
        special.ndtr,
        lambda eta: np.exp(_probit_logs(eta)[2]),
        lambda pt, eta: pt.erfc(-eta / np.sqrt(2)) / 2,
        True,
        _probit_logs,
    ),
    "cloglog": Link(
        lambda mu: np.log(-np.log1p(-mu)),
        lambda eta: -np.expm1(-np.exp(eta)),
        lambda eta: np.exp(_cloglog_logs(eta)[2]),
        lambda pt, eta: -pt.expm1(-pt.exp(eta)),
        True,
        _cloglog_logs,
    ),
}
