"""The prior of all coefficients: independent normals whose precisions depend on a few scales.

In the eigenbasis of its penalty a random walk is diagonal, so coefficient j has precision
``fixed[j] + Σ penalty.values[j] / τ²``. Scales are handled as their logarithms, `rho`: first the
likelihood's own (such as sigma), then each τ that is learnt.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from bayesfd._base.arrays import Array
from bayesfd._base.storage import stored
from bayesfd._terms.priors import Prior, PriorChoices, log_scale_density


@stored("scale")
@dataclass(frozen=True)
class Scale:
    """A positive parameter, exp(power · rho), and a typical value of rho to start from."""

    name: str
    prior: Prior
    start: float
    power: float = 1.0


@stored("penalty")
@dataclass(frozen=True)
class Penalty:
    """One roughness. Its λ is unit · φ / τ², φ being the dispersion; `smoothing` fixes λ."""

    scale: Scale
    term: str | None  # None where it is no smoothing for users to set, as for group effects
    axis: str
    first: int
    values: Array
    unit: float = 1.0
    smoothing: float | None = None
    dispersion: str | None = None  # the scale whose square is φ, if φ is not 1

    @property
    def where(self) -> slice:
        return slice(self.first, self.first + len(self.values))


@dataclass(frozen=True)
class PriorContext:
    """What default priors need to know of the response."""

    choices: PriorChoices
    scale: float = 1.0  # of the linear predictor
    width: float = 2.5  # a weak prior's sd, in scales
    centre: float = 0.0
    suffix: str = ""  # tells several responses' parameters apart

    def spread(self, name: str, *wider_names: str, shown: bool = True) -> Scale:
        default = Prior("HalfStudentT", 3, self.scale)
        prior = self.choices.choose(name + self.suffix, default, name, *wider_names, shown=shown)
        return Scale(name + self.suffix, prior, math.log(self.scale))

    def normal(
        self, name: str, sd: float, *wider_names: str, mean: float = 0.0
    ) -> tuple[float, float]:
        """The mean and precision of a coefficient's prior."""
        prior = self.choices.choose(
            name + self.suffix, Prior("Normal", mean, sd), name, *wider_names
        )
        return prior.parameters["mu"], prior.parameters["sigma"] ** -2


@stored("gaussian_prior")
@dataclass(frozen=True)
class GaussianPrior:
    mean: Array
    fixed: Array
    penalties: list[Penalty] = field(default_factory=list)
    auxiliary: list[Scale] = field(default_factory=list)
    has_dispersion: bool = False  # whether the whole likelihood has φ = exp(2 · rho[0])
    start: Array | None = None  # where the likelihood is sure to be finite, if not at zero

    @classmethod
    def standard(cls, size: int, sd: float = 1.0) -> GaussianPrior:
        return cls(np.zeros(size), np.full(size, sd**-2))

    @classmethod
    def join(
        cls, parts: list[GaussianPrior], auxiliary: list[Scale], has_dispersion: bool = False
    ) -> GaussianPrior:
        starts = np.cumsum([0, *(part.size for part in parts)])
        dispersion = auxiliary[0].name if has_dispersion else None
        return cls(
            np.concatenate([np.zeros(0), *(part.mean for part in parts)]),
            np.concatenate([np.zeros(0), *(part.fixed for part in parts)]),
            [
                replace(
                    penalty,
                    first=penalty.first + int(start),
                    dispersion=penalty.dispersion or dispersion,
                )
                for part, start in zip(parts, starts)
                for penalty in part.penalties
            ],
            auxiliary,
            has_dispersion,
            np.concatenate([np.zeros(0), *(part.origin() for part in parts)]),
        )

    def origin(self) -> Array:
        return np.zeros(self.size) if self.start is None else self.start.copy()

    @property
    def size(self) -> int:
        return len(self.mean)

    @cached_property
    def scales(self) -> list[Scale]:
        """Penalties that name the same scale share it."""
        learnt = {p.scale.name: p.scale for p in self.penalties if p.smoothing is None}
        return [*self.auxiliary, *learnt.values()]

    def position(self, name: str) -> int:
        return [scale.name for scale in self.scales].index(name)

    @cached_property
    def structure(self) -> tuple[Array, Array]:
        """(constant, matrix) such that precision = constant + matrix @ exp(−2 rho)."""
        constant, matrix = self.fixed.copy(), np.zeros((self.size, len(self.scales)))
        for p in self.penalties:
            if p.smoothing is None:
                matrix[p.where, self.position(p.scale.name)] += p.values
            else:
                target = matrix[:, self.position(p.dispersion)] if p.dispersion else constant
                target[p.where] += p.values * p.smoothing / p.unit
        return constant, matrix

    def precision(self, rho: Array) -> Array:
        constant, matrix = self.structure
        return constant + np.exp(-2 * rho) @ matrix.T

    def scale_density(self, rho: Array) -> tuple[float, Array]:
        """The log prior of rho, up to a constant, and its gradient."""
        total, slopes = 0.0, []
        for scale, value in zip(self.scales, rho.tolist()):
            density, slope = log_scale_density(scale.prior, scale.power * value)
            total += density
            slopes.append(scale.power * slope)
        return total, np.array(slopes)

    def smoothing_at(self, rho: Array) -> dict[tuple[str, str], float]:
        """The λ of each (term, axis) that these scales amount to."""
        squares = {scale.name: math.exp(2 * value) for scale, value in zip(self.scales, rho)}
        return {
            (p.term, p.axis): p.smoothing
            or p.unit * (squares[p.dispersion] if p.dispersion else 1) / squares[p.scale.name]
            for p in self.penalties
            if p.term is not None
        }

    def with_smoothing(self, values: dict[tuple[str, str], float]) -> GaussianPrior:
        penalties = [
            replace(p, smoothing=values.get((p.term or "", p.axis), p.smoothing))
            for p in self.penalties
        ]
        return replace(self, penalties=penalties)

    def restricted(self, keep: Array) -> GaussianPrior:
        """The prior of the coefficients marked in `keep`, the others being zero."""
        penalties = [
            replace(p, first=int(keep[: p.first].sum()), values=p.values[keep[p.where]])
            for p in self.penalties
            if p.values[keep[p.where]].any()
        ]
        return replace(
            self,
            mean=self.mean[keep],
            fixed=self.fixed[keep],
            penalties=penalties,
            start=self.origin()[keep],
        )
