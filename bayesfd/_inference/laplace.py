"""The mode, with scales chosen by the Laplace-approximate marginal likelihood times their prior."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from bayesfd._base.arrays import Array, mirrored_noise
from bayesfd._base.errors import DataError
from bayesfd._inference.factor import Curvature, Factor
from bayesfd._inference.problem import Draws, Problem

_STEP = 1e-4  # of finite differences in the log scales
_RIVAL_MARGIN = 2.0


@dataclass(frozen=True)
class Conditional:
    """The mode of the coefficients at given scales."""

    theta: Array
    rho: Array
    value: float  # log-likelihood − ½ penalty
    by_aux: Array
    precision: Array
    curvature: Curvature
    factor: Factor
    converged: bool


@dataclass(frozen=True)
class Mode:
    problem: Problem  # as tuned for this mode
    at: Conditional
    rho_root: Array  # a square root of the covariance of rho
    drift: Array  # (scales, coefficients): how the mode moves with rho
    converged: bool
    rivals: list[Array] = field(default_factory=list)  # other modes that are nearly as good

    @property
    def freedom(self) -> Array:
        return 1 - self.at.precision * self.at.factor.variances()


def conditional_mode(
    problem: Problem, rho: Array, theta: Array, steps: int = 200, tolerance: float = 1e-13
) -> Conditional | None:
    """Fisher scoring with a line search; None if the likelihood is not finite at the start."""
    likelihood, mean, aux = problem.likelihood, problem.prior.mean, rho[: problem.n_aux]
    precision = problem.prior.precision(rho)

    def objective(theta: Array) -> tuple[float, Array, Array]:
        value, slope, by_aux = likelihood.evaluate(theta, aux)
        pull = precision * (theta - mean)
        return value - pull @ (theta - mean) / 2, slope - pull, by_aux

    value, slope, by_aux = objective(theta)
    if not np.isfinite(value):
        return None
    for remaining in range(steps, -1, -1):
        curvature = likelihood.curvature(theta, aux)
        try:
            factor = Factor(curvature, precision)
        except np.linalg.LinAlgError:
            return None
        step = factor.solve(slope)
        gain = float(slope @ step)
        if gain < tolerance or not remaining:
            break
        for _ in range(30):
            trial = objective(theta + step)
            # The Fisher matrix can understate the curvature, so a step may overshoot the top.
            if trial[0] >= value - 1e-12 * abs(value) and trial[1] @ step > -0.5 * (slope @ step):
                break
            step = step / 2
        else:
            break
        theta, (value, slope, by_aux) = theta + step, trial
        if likelihood.is_normal:
            gain = 0.0
            break
    return Conditional(theta, rho, float(value), by_aux, precision, curvature, factor, gain < 1e-4)


def _marginal(problem: Problem, at: Conditional) -> float:
    density = problem.prior.scale_density(at.rho)[0]
    return at.value + float(np.log(at.precision).sum()) / 2 - at.factor.log_root + density


def _marginal_slope(problem: Problem, at: Conditional) -> tuple[Array, Array]:
    """The gradient of `_marginal` by rho, and the drift of the mode."""
    prior, likelihood, n_aux = problem.prior, problem.likelihood, problem.n_aux
    centred, variances = at.theta - prior.mean, at.factor.variances()
    by_precision = -2 * prior.structure[1] * np.exp(-2 * at.rho)
    slope = (1 / at.precision - centred**2 - variances) / 2 @ by_precision
    slope += prior.scale_density(at.rho)[1]
    slope[:n_aux] += at.by_aux
    push = -by_precision.T * centred
    if likelihood.is_normal:
        push[0] -= 2 * at.precision * centred
        slope[0] += (1 - at.precision * variances).sum()
        return slope, at.factor.solve(push)
    nudges = _STEP * np.eye(len(at.rho))[:, :n_aux]
    for j in range(n_aux):
        nudged = likelihood.evaluate(at.theta, at.rho[:n_aux] + nudges[j])[1]
        push[j] += (nudged - at.precision * centred) / _STEP
    drift, base = at.factor.solve(push), at.factor.trace(at.curvature)
    for j, nudge in enumerate(nudges):
        moved = likelihood.curvature(at.theta + _STEP * drift[j], at.rho[:n_aux] + nudge)
        slope[j] -= (at.factor.trace(moved) - base) / (2 * _STEP)
    return slope, drift


def _marginal_curvature(problem: Problem, at: Conditional, slope: Array, drift: Array) -> Array:
    """Minus the Hessian by rho, made positive definite."""
    step, columns = 0.02, []
    for j, nudge in enumerate(step * np.eye(len(at.rho))):
        moved = conditional_mode(problem, at.rho + nudge, at.theta + step * drift[j], 20, 1e-10)
        columns.append(-nudge if moved is None else _marginal_slope(problem, moved)[0] - slope)
    hessian = -np.array(columns).reshape(len(at.rho), len(at.rho)) / step
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors * np.maximum(np.abs(values), 0.2)) @ vectors.T


def _best_scales(problem: Problem, at: Conditional) -> Mode:
    """BFGS on rho, each trial starting from where the last mode would drift to."""
    slope, drift = _marginal_slope(problem, at)
    counts = (problem.prior.structure[1] > 0).T @ (1 - at.precision * at.factor.variances())
    counts[: problem.n_aux] = problem.likelihood.n_rows
    inverse, value, gain = np.diag(1 / (1 + counts)), _marginal(problem, at), 0.0
    for _ in range(200):
        step = inverse @ slope
        gain = float(slope @ step)
        if gain < 1e-7:
            break
        step *= min(1, 1.5 / np.abs(step).max())
        for _ in range(6):
            trial = conditional_mode(problem, at.rho + step, at.theta + step @ drift, 50, 1e-9)
            trial = trial or conditional_mode(problem, at.rho + step, at.theta, 50, 1e-9)
            if trial and _marginal(problem, trial) > value:
                break
            step /= 3
        else:  # the gradient is approximate where Fisher and observed information differ
            break
        new_slope, drift = _marginal_slope(problem, trial)
        change = slope - new_slope
        if change @ step > 1e-3 * (slope @ step):
            turn = np.eye(len(step)) - np.outer(step, change) / (change @ step)
            inverse = turn @ inverse @ turn.T + np.outer(step, step) / (change @ step)
        else:
            inverse *= 2
        at, slope, value = trial, new_slope, _marginal(problem, trial)
    if not problem.likelihood.is_normal:
        at = conditional_mode(problem, at.rho, at.theta) or at
    covariance = np.linalg.inv(_marginal_curvature(problem, at, slope, drift))
    settled = at.converged and slope @ covariance @ slope < 1
    return Mode(problem, at, np.linalg.cholesky(covariance), drift, bool(settled))


def _ranked_modes(problem: Problem, rho: Array, starts: list[Array]) -> list[Conditional]:
    steps = 200 if len(starts) == 1 else 25
    found = [conditional_mode(problem, rho, start, steps, 1e-6) for start in starts]
    return sorted(filter(None, found), key=lambda at: -at.value)


@np.errstate(all="ignore")
def find_mode(problem: Problem, rho: Array | None = None) -> Mode:
    prior = problem.prior
    rho = np.array([scale.start for scale in prior.scales]) if rho is None else rho
    found = _ranked_modes(problem, rho, problem.starts or [prior.origin()])
    if not found:
        raise DataError(
            "The model cannot be evaluated at its starting point. Check the offset and any fixed "
            "smoothing or priors for extreme values, or use the family's default link."
        )
    mode = _best_scales(problem, found[0])
    if len(found) > 1:
        mode = _with_rivals(problem, mode, found)
    likelihood = problem.likelihood.tuned(mode.at.factor.variances())
    if likelihood is problem.likelihood:
        return mode
    problem = replace(problem, likelihood=likelihood)
    return replace(
        mode,
        problem=problem,
        at=conditional_mode(problem, mode.at.rho, mode.at.theta, 500) or mode.at,
    )


def _with_rivals(problem: Problem, mode: Mode, found: list[Conditional]) -> Mode:
    # The ranking may differ at the scales that were learnt.
    others = _ranked_modes(problem, mode.at.rho, [at.theta for at in found])
    if others and others[0].value > mode.at.value + 1e-3:
        mode = max(mode, _best_scales(problem, others[0]), key=lambda m: _marginal(problem, m.at))
        others = _ranked_modes(problem, mode.at.rho, [at.theta for at in others])
    rivals: dict[float, Array] = {}
    for at in others:
        if 1e-2 < mode.at.value - at.value < _RIVAL_MARGIN:
            at = conditional_mode(problem, at.rho, at.theta, tolerance=1e-8) or at
            if at.converged and mode.at.value - at.value > 1e-2:
                rivals[round(at.value, 2)] = problem.likelihood.aligned(at.theta, mode.at.theta)
    return replace(mode, rivals=list(rivals.values()))


def approximate(mode: Mode, chains: int, draws: int, seed: int) -> Draws:
    """Draws from a Gaussian around the mode, widened for the uncertainty of the scales."""
    rng, problem, at = np.random.default_rng(seed), mode.problem, mode.at
    shifts = mirrored_noise(rng, chains * draws, len(at.rho)) @ mode.rho_root.T
    noise = at.factor.colour(mirrored_noise(rng, chains * draws, len(at.theta)))
    if problem.prior.has_dispersion:  # what makes the intervals Student's rather than normal
        noise *= np.exp(shifts[:, :1])
    noise += shifts @ mode.drift + at.theta
    info = {
        "converged": float(mode.converged),
        "misfit": _misfit(problem, at),
        "rivals": len(mode.rivals),
    }
    return Draws(noise, at.rho + shifts, chains, "map", {}, info, mode.freedom)


@np.errstate(all="ignore")
def _misfit(problem: Problem, at: Conditional) -> float:
    """How far the posterior mean is from the mode, in sds, along the direction where it is most.

    By Stein's identity, the first-order shift is A⁻¹ times the mean gradient over the Gaussian.
    """
    if problem.likelihood.is_normal:
        return 0.0
    aux, mean = at.rho[: problem.n_aux], problem.prior.mean
    # Its own seed, so that the verdict does not depend on the fit's.
    noise = at.factor.colour(np.random.default_rng(0).standard_normal((32, len(at.theta))))
    slopes = [
        problem.likelihood.evaluate(theta, aux)[1] - at.precision * (theta - mean)
        for theta in (*(at.theta + noise), *(at.theta - noise))
    ]
    shift = at.factor.solve(np.mean(slopes, axis=0))
    worst = np.max(np.abs(shift) / np.sqrt(at.factor.variances()))
    return float(worst) if np.isfinite(worst) else np.inf
