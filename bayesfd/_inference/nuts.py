"""NUTS, by nutpie, on the whitened posterior. Nothing is compiled."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from bayesfd._inference.chains import run_chains
from bayesfd._inference.frozen import Frozen
from bayesfd._inference.laplace import Mode
from bayesfd._inference.linked import is_linked, target_for
from bayesfd._inference.problem import Draws
from bayesfd._inference.proposal import Mixture
from bayesfd._inference.scales import integrate_scales
from bayesfd._inference.whitening import Target
from bayesfd._inference.working import mean_freedom
from bayesfd._support import compat, progress
from bayesfd._support.arrays import Array
from bayesfd._support.types import Executor

_THINNING = 4
_SMALL, _LARGE = 40, 250  # coefficients, not counting groups
_JUMPS, _JUMPS_BETWEEN_MODES = 4, 12


@dataclass(frozen=True)
class Settings:
    method: str = "sample"
    draws: int = 1000
    chains: int = 4
    seed: int = 0
    tune: int | None = None
    target_accept: float | None = None
    executor: Executor | None = None


def sample(mode: Mode, settings: Settings) -> Draws:
    """Unless the user set `target_accept`, a poor run is repeated: with the exact whitening if it
    had the cheap one; with smaller steps after divergences; longer and thinned after slow
    mixing."""
    with progress.task("Compiling the sampler"):
        target, is_linear = _first_target(mode), mode.problem.likelihood.is_linear
    ladder = [0.8, 0.95, 0.99] if is_linear else [0.85, 0.97]
    ladder = ladder if settings.target_accept is None else [settings.target_accept]
    tune, thin = settings.tune or (200 if is_linear else 300), 1
    rng, scales = np.random.default_rng(settings.seed), None
    while True:
        accept = ladder.pop(0)
        positions, stats = run_chains(target, settings, tune * thin, accept, thin)
        if mode.others or (target.collapsed and _efficiency(positions, settings, target) < 0.5):
            scales = scales or integrate_scales(mode)
            positions = _jump(target, scales.proposal, positions, rng)
        is_slow = thin == 1 and _efficiency(positions, settings, target) < (
            0.2 if is_linear else 0.12
        )
        if not ladder or not (is_slow or stats["diverging"].any()):
            break
        if isinstance(target, Frozen) and mode.at.factor.size <= _LARGE:
            target = target_for(mode)
            ladder = ladder if stats["diverging"].any() else [accept, *ladder]
        elif is_slow:
            thin = _THINNING
    theta, rho = target.expand(positions, rng)
    info = {"tune": tune * thin, "thin": thin, "target_accept": accept}
    info["heaviest_share"] = float(np.mean(mode.nearest(rho) == 0)) if scales else 1.0
    info["expected_share"] = float(scales.shares[0]) if scales else 1.0
    return Draws(
        np.vstack([mode.at.theta, theta]),
        np.vstack([mode.at.rho, rho]),
        settings.chains,
        "nuts",
        stats,
        info,
        mean_freedom(mode.problem, mode.at, rho),
    )


def _first_target(mode: Mode) -> Target:
    """The cheap whitening where a factorisation at each step would be most of the cost."""
    needs_exact = mode.problem.likelihood.is_normal or bool(mode.others)
    if is_linked(mode) or mode.at.factor.size <= (_LARGE if needs_exact else _SMALL):
        return target_for(mode)
    return Frozen(mode)


def _jump(target: Target, proposal: Mixture, positions: Array, rng: np.random.Generator) -> Array:
    """Metropolis moves of each draw's scales, proposed from all modes: NUTS seldom crosses the
    valley between two, and is slow along a ridge. The posterior is left as it is."""
    positions, split, mode = np.array(positions), target.n_scales, target.mode

    def log_weights(positions: Array) -> Array:
        rho = target.scales_at(positions)
        return target.log_densities(positions) - proposal.log_density(rho)

    current = log_weights(positions)
    for _ in range(_JUMPS_BETWEEN_MODES if mode.others else _JUMPS):
        trial = positions.copy()
        trial[:, :split] = target.standardised(proposal.draw(rng, len(trial)))
        proposed = log_weights(trial)
        moves = proposed - current > -rng.exponential(size=len(trial))
        positions[moves], current[moves] = trial[moves], proposed[moves]
    return positions


def _efficiency(positions: Array, settings: Settings, target: Target) -> float:
    """The least ESS for each draw among the scales, which are the slowest part."""
    if not target.n_scales or len(positions) < 2000:  # a run of few draws was meant to be quick
        return 1.0
    scales = positions[:, : target.n_scales].reshape(settings.chains, settings.draws, -1)
    return float(compat.convergence(scales)["ess_bulk"].min() / len(positions))
