"""The density of held-out rows with the coefficients that they sway integrated out.

Importance weights from these are far steadier than from the plain likelihood.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from scipy.special import logsumexp

from bayesfd._inference.factor import Factor
from bayesfd._priors.gaussian import GaussianPrior
from bayesfd._support.arrays import Array, blocks

if TYPE_CHECKING:
    from bayesfd._inference.glm import Glm

_NODES = np.linspace(-7, 7, 43)


def all_coefficients(glm: Glm, prior: GaussianPrior, rho: Array, folds: list[Array]) -> Array:
    """For normal errors, in closed form given the scales."""
    rows, size = np.concatenate(folds), glm.matrix.shape[1]
    starts = np.cumsum([0, *(len(fold) for fold in folds)])
    y, matrix = glm.response.values[rows], glm.matrix[rows]
    unit, score = glm.curvature(prior.mean, np.zeros(1)), glm.evaluate(prior.mean, np.zeros(1))[1]
    result = np.empty((len(rho), len(folds)))
    for draw, (scales, precision) in enumerate(zip(rho, prior.precision(rho))):
        variance = np.exp(2 * scales[0])
        factor = Factor(unit, precision * variance)
        residual = y - glm.predictor(prior.mean + factor.solve(score), rows)
        # The hat matrix H is hat_root @ hat_root', plus `group_leverage` between rows of one group.
        hat_root, group_leverage = matrix @ factor.rows[:, :size].T, np.zeros(len(rows))
        if glm.codes is not None:
            hat_root += factor.rows[:, size + glm.codes[rows]].T
            group_leverage = factor.group_sd[glm.codes[rows]] ** 2
        if len(rows) == len(folds):  # the held-out residual is r / (1 − H_ii)
            one_less_leverage = 1 - np.einsum("ij,ij->i", hat_root, hat_root) - group_leverage
            squares, log_det = residual**2 / one_less_leverage, np.log(one_less_leverage)
        else:
            squares, log_det = np.empty((2, len(folds)))
            for j, fold in enumerate(folds):
                at = slice(starts[j], starts[j + 1])
                block = np.eye(len(fold)) - hat_root[at] @ hat_root[at].T
                if glm.codes is not None:
                    block -= group_leverage[at] * (glm.codes[fold][:, None] == glm.codes[fold])
                squares[j] = residual[at] @ np.linalg.solve(block, residual[at])
                log_det[j] = np.linalg.slogdet(block)[1]
        result[draw] = (
            log_det - squares / variance - np.diff(starts) * np.log(2 * np.pi * variance)
        ) / 2
    return result


def group_effect(
    glm: Glm, prior: GaussianPrior, theta: Array, rho: Array, folds: list[Array]
) -> Array:
    """By quadrature over a group's intercept, for each fold that lies within one group."""
    assert glm.codes is not None
    size, n_aux = glm.matrix.shape[1], len(prior.auxiliary)
    constant, matrix = prior.structure
    precision = constant[-1] + np.exp(-2 * rho) @ matrix[-1]
    result = np.empty((len(theta), len(folds)))
    for j, fold in enumerate(folds):
        group = glm.codes[fold[0]]
        if (glm.codes[fold] != group).any():
            result[:, j] = glm.pointwise(theta, rho[:, :n_aux], fold).sum(axis=1)
            continue
        members = np.flatnonzero(glm.codes == group)
        others = ~np.isin(members, fold)
        for draws in blocks(len(theta), len(members) * len(_NODES)):
            rest = glm.predictor(theta[draws], members) - theta[draws, size + group, None]
            shared = rho[draws, :n_aux], precision[draws]
            whole = _over_intercept(glm, members, rest, *shared)
            result[draws, j] = whole - _over_intercept(
                glm, members[others], rest[:, others], *shared
            )
    return result


def _over_intercept(glm: Glm, rows: Array, rest: Array, aux: Array, precision: Array) -> Array:
    """log ∫ Π p(y | rest + u) N(u; 0, 1 / precision) du, on a grid laid over the integrand."""
    family, y, n = glm.response.family, glm.response.values[rows], glm.response.trials[rows]
    centre, columns = np.zeros(len(rest)), aux.T[:, :, None]
    with np.errstate(all="ignore"):
        for _ in range(8):
            eta = rest + centre[:, None]
            sharpness = precision + np.nansum(family.information(n, eta, columns), axis=1)
            slope = np.nansum(family.gradient(y, n, eta, columns)[0], axis=1) - precision * centre
            centre += np.clip(slope / sharpness, -(precision**-0.5), precision**-0.5)
    sd = sharpness**-0.5
    u = centre + _NODES[:, None] * sd
    terms = (
        glm.response.log_density(rest + u[:, :, None], columns, rows).sum(axis=2)
        - precision * u**2 / 2
    )
    step = (_NODES[1] - _NODES[0]) * sd
    return logsumexp(terms, axis=0) + np.log(step * np.sqrt(precision / (2 * np.pi)))
