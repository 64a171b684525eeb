"""Counts."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import special

from bayesfd._families.family import Family
from bayesfd._support.arrays import Array


class Poisson(Family, name="poisson"):
    links = ("log", "identity", "sqrt")
    support = "count"
    has_dispersion = False

    def constant(self, y: Array, n: Any) -> Any:
        return -special.gammaln(y + 1)

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        mu = self.mean(eta)
        return y * (eta if self.link_name == "log" else np.log(mu)) - mu

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        return (y / self.mean(eta) - 1) * self.link.slope(eta), []

    def variance(self, mu: Array, aux: Any) -> Any:
        return mu

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return rng.poisson(np.minimum(mu, 1e18)).astype(float)

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Poisson", {"mu": mu}
