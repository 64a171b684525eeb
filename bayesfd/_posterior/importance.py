"""Weighted draws from the exact posterior, for fits that only approximate it."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from bayesfd._base import compat
from bayesfd._base.arrays import Array
from bayesfd._inference import nuts
from bayesfd._inference.laplace import find_mode
from bayesfd._inference.problem import Draws, Problem
from bayesfd._inference.whitening import Whitened

_TAIL_FREEDOM = 4


@dataclass(frozen=True)
class Weighted:
    """Draws (after the mode's row) and their unnormalised log weights."""

    draws: Draws
    log_weights: Array

    @classmethod
    def equally(cls, draws: Draws) -> Weighted:
        return cls(draws, np.zeros(draws.count))


def corrected(problem: Problem, like: Draws, count: int, seed: int) -> Weighted:
    """Draws from the Gaussian approximation with their importance weights or, where those would
    be unreliable, draws by NUTS."""
    mode = find_mode(replace(problem, starts=[like.theta[0]]), like.rho[0])
    target, rng = Whitened(mode), np.random.default_rng(seed)
    positions, split = rng.standard_normal((count, target.size)), target.n_scales
    # A log scale's posterior has a long tail towards zero, which the proposal must cover.
    positions[:, :split] = rng.standard_t(_TAIL_FREEDOM, (count, split))
    log_weights = np.array([target(position)[0] for position in positions])
    log_weights += (positions[:, split:] ** 2).sum(axis=1) / 2
    log_weights += (
        (_TAIL_FREEDOM + 1) / 2 * np.log1p(positions[:, :split] ** 2 / _TAIL_FREEDOM).sum(1)
    )
    possible = log_weights > log_weights.max() - 50
    if possible.mean() > 0.5:
        smoothed, k = compat.smooth_weights(log_weights[possible, None])
        if k[0] < 0.6 and 1 / np.exp(2 * smoothed).sum() > 0.1 * count:
            theta, rho = target.expand(positions[possible], rng)
            theta, rho = np.vstack([mode.at.theta, theta]), np.vstack([mode.at.rho, rho])
            return Weighted(replace(like, theta=theta, rho=rho, chains=1), log_weights[possible])
    settings = nuts.Settings(draws=count // 2, chains=2, seed=seed)
    return Weighted.equally(nuts.sample(mode, settings))
