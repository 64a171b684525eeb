"""Random-walk priors, made diagonal and free of units."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import reduce

import numpy as np

from bayesfd._base.arrays import Array
from bayesfd._base.errors import DataError
from bayesfd._base.storage import stored
from bayesfd._terms.gaussian_prior import GaussianPrior, Penalty, PriorContext, Scale


@dataclass(frozen=True)
class Margin:
    """One axis's penalty, as eigenvalues and eigenvectors."""

    axis: str
    values: Array
    vectors: Array
    smoothing: float | None

    def without_constant(self) -> Margin:
        return replace(self, values=self.values[1:], vectors=self.vectors[:, 1:])


@stored("random_walk")
@dataclass(frozen=True)
class RandomWalk:
    """Basis coefficients = mapping @ θ, where the elements of θ are independent a priori.

    With τ = 1, each axis's rough part gives the term unit sd over the training rows. The part
    that no penalty touches is whitened, and gets a weak prior of its own.
    """

    mapping: Array
    centre: Array  # the mean of the raw design's columns
    eigenvalues: dict[str, Array]
    units: dict[str, float]
    smoothing: dict[str, float | None]

    @classmethod
    def learn(cls, raw: Array, margins: list[Margin], where: str) -> RandomWalk:
        mapping = reduce(np.kron, [margin.vectors for margin in margins]).copy()
        meshes = np.meshgrid(*(margin.values for margin in margins), indexing="ij")
        eigenvalues = {margin.axis: mesh.ravel() for margin, mesh in zip(margins, meshes)}
        centre = raw.mean(axis=0)
        columns = (raw - centre) @ mapping
        variances = (columns**2).mean(axis=0)
        if not variances.max() > 1e-24 * (raw**2).mean():
            raise DataError(f"{where} is the same in every row, so it can explain nothing.")
        # The floor keeps directions that the data cannot see from getting an endless prior.
        floor = 1e-6 * variances.max()
        total = sum(eigenvalues.values())
        units = {}
        for axis, values in eigenvalues.items():
            alone = (values > 0) & (sum(each > 0 for each in eigenvalues.values()) == 1)
            chosen = alone if alone.any() else values > 0
            units[axis] = float((np.maximum(variances, floor)[chosen] / values[chosen]).sum())
        free = np.asarray(total == 0)
        if free.any():
            spread, axes = np.linalg.eigh(columns[:, free].T @ columns[:, free] / len(raw))
            mapping[:, free] = (
                mapping[:, free] @ (axes / np.sqrt(np.maximum(spread, floor))) @ axes.T
            )
        return cls(mapping, centre, eigenvalues, units, {m.axis: m.smoothing for m in margins})

    @property
    def size(self) -> int:
        return int(self.mapping.shape[1])

    @property
    def free(self) -> Array:
        return np.asarray(sum(self.eigenvalues.values()) == 0)

    def design(self, raw: Array) -> Array:
        return (raw - self.centre) @ self.mapping

    def coefficients(self, theta: Array) -> Array:
        return theta @ self.mapping.T

    def typical_variances(self) -> Array:
        """Prior variances that give the free part, and each rough part, about unit sd."""
        rough = sum(values * self.units[axis] for axis, values in self.eigenvalues.items())
        return 1 / (rough + self.free * self.free.sum())

    def prior(
        self,
        context: PriorContext,
        name: str,
        shared: bool = False,
        free_scale: Scale | None = None,
    ) -> GaussianPrior:
        """With `free_scale`, the sd of the part that no penalty touches is learnt too."""
        mean, fixed, penalties = np.zeros(self.size), np.zeros(self.size), []
        if free_scale is not None:
            penalties.append(Penalty(free_scale, None, "", 0, self.free * float(self.free.sum())))
        elif self.free.any():
            sd = context.width * context.scale / np.sqrt(self.free.sum())
            mean[self.free], fixed[self.free] = context.normal(f"linear[{name}]", sd, "linear")
        for axis, values in self.eigenvalues.items():
            label = f"tau[{name}, {axis}]" if len(self.eigenvalues) > 1 else f"tau[{name}]"
            smoothing, unit = self.smoothing[axis], self.units[axis]
            scale = context.spread(
                "tau" if shared else label, f"tau[{name}]", "tau", name, shown=smoothing is None
            )
            penalties.append(
                Penalty(scale, name + context.suffix, axis, 0, values * unit, unit, smoothing)
            )
        return GaussianPrior(mean, fixed, penalties)
