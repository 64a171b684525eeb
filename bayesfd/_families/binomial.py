"""Successes out of trials."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from bayesfd._families.family import Family
from bayesfd._support.arrays import Array


class Binomial(Family, name="binomial"):
    links = ("logit", "probit", "cloglog")
    support = "trials"
    has_dispersion = False

    def _logs(self, eta: Array) -> tuple[Array, Array, Array]:
        assert self.link.logs is not None
        return self.link.logs(eta)

    def constant(self, y: Array, n: Array) -> Any:
        return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)

    def kernel(self, y: Array, n: Array, eta: Array, aux: Array) -> Array:
        if self.link_name == "logit":
            return y * eta - n * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))
        log_p, log_q, _ = self._logs(eta)
        return y * log_p + (n - y) * log_q

    def gradient(self, y: Array, n: Array, eta: Array, aux: Array) -> tuple[Array, list[Array]]:
        if self.link_name == "logit":
            return y - n / (1 + np.exp(np.minimum(-eta, 700))), []
        log_p, log_q, log_slope = self._logs(eta)
        return y * np.exp(log_slope - log_p) - (n - y) * np.exp(log_slope - log_q), []

    def information(self, n: Array, eta: Array, aux: Array) -> Array:
        if self.link_name == "logit":
            return n * self.link.slope(eta)
        log_p, log_q, log_slope = self._logs(eta)
        return n * np.exp(2 * log_slope - log_p - log_q)

    def draw(self, rng: np.random.Generator, n: Array, mu: Array, aux: Array) -> Array:
        return rng.binomial(np.asarray(n).astype(np.int64), mu).astype(float)

    def pymc(self, n: Array, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Binomial", {"n": np.asarray(n).astype(np.int64), "p": mu}
