"""Response distributions, as functions of the linear predictor `eta`.

`aux` holds the family's own parameters on the log scale, the dispersion's square root first.
`n` is the number of trials, which only the binomial uses. Everything broadcasts.
"""

from __future__ import annotations

import math
from typing import Any, ClassVar

import numpy as np
from scipy import special

from bayesfd._families.links import LINKS
from bayesfd._priors.distributions import Prior
from bayesfd._priors.gaussian import Scale
from bayesfd._support.arrays import Array
from bayesfd._support.errors import one_of

_LOG_2PI = math.log(2 * math.pi)


class Family:
    links: ClassVar[tuple[str, ...]]  # the default first
    support: ClassVar[str] = "real"
    has_dispersion: ClassVar[bool] = True

    def __init__(self, link: str) -> None:
        self.link_name, self.link = link, LINKS[link]

    def scales(self, y: Array) -> list[Scale]:
        """The family's own parameters, with default priors that follow the units of y."""
        return []

    def mean(self, eta: Array) -> Array:
        mu = self.link.mean(eta)
        if self.support == "real" or self.link.is_unitless:
            return mu
        return np.where(mu > 0, mu, np.nan)

    def constant(self, y: Array, n: Any) -> Any:
        """The part of the log density that no parameter touches."""
        return 0.0

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        """The rest of the log density; NaN where eta gives no valid mean."""
        raise NotImplementedError

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        """The log density's derivatives by eta and by each of aux."""
        raise NotImplementedError

    def variance(self, mu: Array, aux: Any) -> Any:
        raise NotImplementedError

    def information(self, n: Any, eta: Array, aux: Any) -> Array:
        """The Fisher information about eta."""
        weight = self.link.slope(eta) ** 2 / self.variance(self.mean(eta), aux)
        return weight + np.zeros_like(eta)

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        raise NotImplementedError

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        """The name and arguments of the PyMC distribution."""
        raise NotImplementedError


class Gaussian(Family):
    links = ("identity", "log", "inverse")

    def scales(self, y: Array) -> list[Scale]:
        return [Scale("sigma", Prior("HalfStudentT", 3, y.std()), math.log(y.std() / 2))]

    def constant(self, y: Array, n: Any) -> Any:
        return -_LOG_2PI / 2

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        return (y - self.mean(eta)) ** 2 * (-0.5 * np.exp(-2 * aux[0])) - aux[0]

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        residual = y - self.mean(eta)
        pull = residual * np.exp(-2 * aux[0])
        return pull * self.link.slope(eta), [pull * residual - 1]

    def variance(self, mu: Array, aux: Any) -> Any:
        return np.exp(2 * aux[0])

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return mu + np.exp(aux[0]) * rng.standard_normal(mu.shape)

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Normal", {"mu": mu, "sigma": scales[0]}


class StudentT(Family):
    links = ("identity", "log", "inverse")

    def scales(self, y: Array) -> list[Scale]:
        return [*Gaussian("identity").scales(y), Scale("nu", Prior("Gamma", 2, 0.1), math.log(8))]

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        nu, squares = np.exp(aux[1]), ((y - self.mean(eta)) * np.exp(-aux[0])) ** 2
        norm = special.betaln(nu / 2, 0.5) + aux[1] / 2 + aux[0]
        return -(nu + 1) / 2 * np.log1p(squares / nu) - norm

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        nu, z = np.exp(aux[1]), (y - self.mean(eta)) * np.exp(-aux[0])
        weight = (nu + 1) / (nu + z**2)
        by_sigma = weight * z**2 - 1
        digammas = special.digamma((nu + 1) / 2) - special.digamma(nu / 2)
        by_nu = (nu * (digammas - np.log1p(z**2 / nu)) + by_sigma) / 2
        return weight * z * np.exp(-aux[0]) * self.link.slope(eta), [by_sigma, by_nu]

    def variance(self, mu: Array, aux: Any) -> Any:
        """The inverse information about the location, which exists for every nu."""
        return np.exp(2 * aux[0]) * (np.exp(aux[1]) + 3) / (np.exp(aux[1]) + 1)

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return mu + np.exp(aux[0]) * rng.standard_t(np.exp(aux[1]), mu.shape)

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "StudentT", {"mu": mu, "sigma": scales[0], "nu": scales[1]}


class Binomial(Family):
    links = ("logit", "probit", "cloglog")
    support = "trials"
    has_dispersion = False

    def _logs(self, eta: Array) -> tuple[Array, Array, Array]:
        assert self.link.logs is not None
        return self.link.logs(eta)

    def constant(self, y: Array, n: Any) -> Any:
        return special.gammaln(n + 1) - special.gammaln(y + 1) - special.gammaln(n - y + 1)

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        if self.link_name == "logit":
            return y * eta - n * (np.maximum(eta, 0) + np.log1p(np.exp(-np.abs(eta))))
        log_p, log_q, _ = self._logs(eta)
        return y * log_p + (n - y) * log_q

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        if self.link_name == "logit":
            return y - n / (1 + np.exp(np.minimum(-eta, 700))), []
        log_p, log_q, log_slope = self._logs(eta)
        return y * np.exp(log_slope - log_p) - (n - y) * np.exp(log_slope - log_q), []

    def information(self, n: Any, eta: Array, aux: Any) -> Array:
        if self.link_name == "logit":
            return n * self.link.slope(eta)
        log_p, log_q, log_slope = self._logs(eta)
        return n * np.exp(2 * log_slope - log_p - log_q)

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return rng.binomial(np.asarray(n).astype(np.int64), mu).astype(float)

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Binomial", {"n": np.asarray(n).astype(np.int64), "p": mu}


class Bernoulli(Binomial):
    support = "binary"

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Bernoulli", {"p": mu}


class Poisson(Family):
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


class NegativeBinomial(Poisson):
    """Its variance is mu + mu² / shape."""

    def scales(self, y: Array) -> list[Scale]:
        return [Scale("shape", Prior("LogNormal", 2, 2), 1.0)]

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        mu, shape = self.mean(eta), np.exp(aux[0])
        gammas = special.gammaln(y + shape) - special.gammaln(shape)
        return gammas - shape * np.log1p(mu / shape) - y * np.log1p(shape / mu)

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        mu, shape = self.mean(eta), np.exp(aux[0])
        digammas = special.digamma(y + shape) - special.digamma(shape)
        by_shape = shape * (digammas - np.log1p(mu / shape) + (mu - y) / (mu + shape))
        return (y - mu) / self.variance(mu, aux) * self.link.slope(eta), [by_shape]

    def variance(self, mu: Array, aux: Any) -> Any:
        return mu + mu**2 * np.exp(-aux[0])

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return super().draw(rng, n, rng.gamma(np.exp(aux[0]), mu * np.exp(-aux[0])), aux)

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "NegativeBinomial", {"mu": mu, "alpha": scales[0]}


class Gamma(Family):
    """Its variance is mu² / shape."""

    links = ("log", "inverse", "identity")
    support = "positive"

    def scales(self, y: Array) -> list[Scale]:
        return [Scale("shape", Prior("LogNormal", 2, 2.5), math.log(y.std() / y.mean()), -2.0)]

    def constant(self, y: Array, n: Any) -> Any:
        return -np.log(y)

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        ratio, shape = y / self.mean(eta), np.exp(-2 * aux[0])
        return shape * (np.log(ratio) - ratio - 2 * aux[0]) - special.gammaln(shape)

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        mu, shape = self.mean(eta), np.exp(-2 * aux[0])
        by_shape = np.log(y / mu) - y / mu - 2 * aux[0] + 1 - special.digamma(shape)
        return shape * (y / mu - 1) / mu * self.link.slope(eta), [-2 * shape * by_shape]

    def variance(self, mu: Array, aux: Any) -> Any:
        return mu**2 * np.exp(2 * aux[0])

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return rng.gamma(np.exp(-2 * aux[0]), mu * np.exp(2 * aux[0]))

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Gamma", {"alpha": scales[0], "beta": scales[0] / mu}


class InverseGaussian(Family):
    """Its variance is mu³ / shape."""

    links = ("log", "inverse_squared", "inverse", "identity")
    support = "positive"

    def scales(self, y: Array) -> list[Scale]:
        prior = Prior("LogNormal", math.log(y.mean()) + 2, 2.5)
        return [Scale("shape", prior, math.log(y.std() / y.mean() ** 1.5), -2.0)]

    def constant(self, y: Array, n: Any) -> Any:
        return -(_LOG_2PI + 3 * np.log(y)) / 2

    def kernel(self, y: Array, n: Any, eta: Array, aux: Any) -> Array:
        return -((y / self.mean(eta) - 1) ** 2) / (2 * y) * np.exp(-2 * aux[0]) - aux[0]

    def gradient(self, y: Array, n: Any, eta: Array, aux: Any) -> tuple[Array, list[Array]]:
        mu = self.mean(eta)
        by_eta = (y - mu) / self.variance(mu, aux) * self.link.slope(eta)
        return by_eta, [(y / mu - 1) ** 2 / y * np.exp(-2 * aux[0]) - 1]

    def variance(self, mu: Array, aux: Any) -> Any:
        return mu**3 * np.exp(2 * aux[0])

    def draw(self, rng: np.random.Generator, n: Any, mu: Array, aux: Any) -> Array:
        return rng.wald(mu, np.exp(-2 * aux[0]))

    def pymc(self, n: Any, mu: Any, scales: list[Any]) -> tuple[str, dict[str, Any]]:
        return "Wald", {"mu": mu, "lam": scales[0]}


FAMILIES: dict[str, type[Family]] = {
    "gaussian": Gaussian,
    "bernoulli": Bernoulli,
    "binomial": Binomial,
    "poisson": Poisson,
    "gamma": Gamma,
    "inverse_gaussian": InverseGaussian,
    "negative_binomial": NegativeBinomial,
    "student_t": StudentT,
}
_OTHER_SPELLINGS = {
    "normal": "gaussian",
    "wald": "inverse_gaussian",
    "negbin": "negative_binomial",
    "negbinomial": "negative_binomial",
    "student": "student_t",
    "t": "student_t",
}


def resolve_family(family: Any, link: Any) -> tuple[str, str]:
    """The family's and link's own names, given any usual spelling."""
    letters = "".join(filter(str.isalpha, str(family).lower()))
    spellings = {name.replace("_", ""): name for name in FAMILIES} | _OTHER_SPELLINGS
    name = one_of(spellings.get(letters, family), FAMILIES, "family")
    links = FAMILIES[name].links
    link = "inverse_squared" if link == "1/mu^2" else link
    return name, links[0] if link is None else one_of(link, links, f"link for the {name} family")
