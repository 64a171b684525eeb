"""Normal errors."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from bayesfd._families.family import LOG_2PI, Family
from bayesfd._priors.distributions import Prior
from bayesfd._priors.gaussian import Scale
from bayesfd._support.arrays import Array


class Gaussian(Family, name="gaussian", spellings=("normal",)):
    links = ("identity", "log", "inverse")

    def scales(self, y: Array) -> list[Scale]:
        return [Scale("sigma", Prior("HalfStudentT", 3, y.std()), math.log(y.std() / 2))]

    def constant(self, y: Array, n: Array) -> Any:
        return -LOG_2PI / 2

    def kernel(self, y: Array, n: Array, eta: Array, aux: Array) -> Array:
        return (y - self.mean(eta)) ** 2 * (-0.5 * np.exp(-2 * aux[0])) - aux[0]

    def gradient(self, y: Array, n: Array, eta: Array, aux: Array) -> tuple[Array, list[Array]]:
        residual = y - self.mean(eta)
        score = residual * np.exp(-2 * aux[0])
        return score * self.link.slope(eta), [score * residual - 1]

    def variance(self, mu: Array, aux: Array) -> Any:
        return np.exp(2 * aux[0])

    def draw(self, rng: np.random.Generator, n: Array, mu: Array, aux: Array) -> Array:
        return mu + np.exp(aux[0]) * rng.standard_normal(mu.shape)

    def pymc(self, n: Array, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": mu, "sigma": scales[0]}
