"""The posterior in coordinates where NUTS needs no tuning.

With H the likelihood's curvature at the mode, the coefficients given the scales are close to
normal, with precision A = H + diag(prior precision) and mean A⁻¹r. We sample white noise z and
set θ = A⁻¹r + M z, where M M' = A⁻¹. That is an exact change of variables for any likelihood,
and it removes the funnel between coefficients and scales. For normal errors z is exactly white,
so only the scales are sampled.
"""

from __future__ import annotations

import math

import numpy as np

from bayesfd._base.arrays import Array
from bayesfd._inference.factor import Factor
from bayesfd._inference.laplace import Mode
from bayesfd._inference.problem import Problem


class Whitened:
    """A position is (the scales' standardised distance from their mode, z)."""

    def __init__(self, problem: Problem, mode: Mode) -> None:
        self.problem, self.mode, at = problem, mode, mode.at
        self.n_scales, self.n_aux = len(at.rho), problem.n_aux
        self.collapsed = problem.likelihood.is_normal
        self.size = self.n_scales + (0 if self.collapsed else len(at.theta))
        self.centred = at.theta - problem.prior.mean
        _, self.slope, by_aux = problem.likelihood.evaluate(at.theta, at.rho[: self.n_aux])
        self.target = self.slope + at.curvature.times(self.centred)
        if self.collapsed:
            self.rows = float(problem.likelihood.masked(np.ones(problem.likelihood.n_rows)).sum())
            self.squares = float(by_aux[0]) + self.rows

    def _scales(self, position: Array) -> tuple[Array, float]:
        """rho, and the dispersion's sd relative to the mode's, by which H is rescaled."""
        shift = self.mode.rho_root @ position[: self.n_scales]
        return self.mode.at.rho + shift, math.exp(shift[0]) if self.problem.prior.has_dispersion else 1.0

    def __call__(self, position: Array) -> tuple[float, Array]:
        """The log density and its gradient; −inf wherever they cannot be computed."""
        try:
            with np.errstate(all="ignore"):
                value, gradient = self._evaluate(position)
            if math.isfinite(value + gradient.sum()):
                return value, gradient
        except (ArithmeticError, np.linalg.LinAlgError, ValueError):
            pass
        return -math.inf, np.zeros(self.size)

    def _evaluate(self, position: Array) -> tuple[float, Array]:
        prior = self.problem.prior
        rho, sd = self._scales(position)
        constant, matrix = prior.structure
        inverse_squares = np.exp(-2 * rho)
        precision = constant + matrix @ inverse_squares
        relative = precision * sd**2
        factor = Factor(self.mode.at.curvature, relative)
        centre = factor.solve(self.target)
        value, by_rho = prior.scale_density(rho)
        if self.collapsed:
            centred, by_z = centre, position[:0]
            moved = centre - self.centred
            squares = (self.squares - moved @ (self.slope + relative * centre)) / sd**2
            value -= squares / 2 + self.rows * math.log(sd)
            by_rho[0] += squares - self.rows
            pull, by_relative = precision * centred, factor.variances() / -2
        else:
            z = position[self.n_scales :] * sd
            centred = centre + factor.colour(z)
            fit, slope, by_aux = self.problem.likelihood.evaluate(centred + prior.mean, rho[: self.n_aux])
            pull = precision * centred
            projected = factor.project(slope - pull)
            by_relative = factor.sensitivity(z, projected) - factor.colour(projected) * centre
            value, by_z = value + fit, projected * sd
            if self.n_aux:
                by_rho[: self.n_aux] += by_aux
            if prior.has_dispersion:
                by_rho[0] += z @ projected
        value += (np.log(precision).sum() - pull @ centred) / 2 - factor.log_root
        by_precision = (1 / precision - centred**2) / 2 + by_relative * sd**2
        by_rho -= 2 * (by_precision @ matrix) * inverse_squares
        if prior.has_dispersion:
            value += len(centre) * math.log(sd)
            by_rho[0] += len(centre) + 2 * (by_relative @ relative)
        return value, np.concatenate([by_rho @ self.mode.rho_root, by_z])

    def expand(self, positions: Array, rng: np.random.Generator) -> tuple[Array, Array]:
        """(theta, rho) for each position, drawing z where it was integrated out."""
        prior = self.problem.prior
        theta = rng.standard_normal((len(positions), prior.size)) if self.collapsed else positions[:, self.n_scales :].copy()
        rho = np.empty((len(positions), self.n_scales))
        for row, position in enumerate(positions):
            rho[row], sd = self._scales(position)
            factor = Factor(self.mode.at.curvature, prior.precision(rho[row]) * sd**2)
            theta[row] = factor.colour(factor.project(self.target) + sd * theta[row])
        return theta + prior.mean, rho

    def position_of(self, theta: Array) -> Array:
        """Where `theta` lies, with the scales at their mode."""
        at = self.mode.at
        moved = theta - at.theta
        z = at.factor.project(at.curvature.times(moved) + at.precision * moved)
        return np.concatenate([np.zeros(self.n_scales), z])
