"""NUTS, by nutpie, on the whitened posterior. Nothing is compiled."""

from __future__ import annotations

import itertools
import math
import os
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from bayesfd._inference.laplace import Mode
from bayesfd._inference.linked import target_for
from bayesfd._inference.problem import Draws
from bayesfd._inference.proposal import Mixture
from bayesfd._inference.scales import integrate_scales
from bayesfd._inference.whitening import Target
from bayesfd._inference.working import mean_freedom
from bayesfd._support import compat
from bayesfd._support.arrays import Array
from bayesfd._support.errors import DataError
from bayesfd._support.parallel import child_seeds
from bayesfd._support.types import Executor

# nutpie's names for what ArviZ calls these.
_STATS = {
    "diverging": "diverging",
    "energy": "energy",
    "lp": "logp",
    "n_steps": "n_steps",
    "step_size": "step_size",
    "tree_depth": "depth",
    "acceptance_rate": "mean_tree_accept",
    "reached_max_treedepth": "maxdepth_reached",
}
_THINNING = 4
_JUMPS, _JUMPS_BETWEEN_MODES = 4, 12
# Chains share Python's lock, so threads pay only when most time is spent outside it: in a large
# linear model. The others' gradients are many small NumPy calls.
_THREADED_WORK = 500_000


@dataclass(frozen=True)
class Settings:
    method: str = "sample"
    draws: int = 1000
    chains: int = 4
    seed: int = 0
    tune: int | None = None
    target_accept: float | None = None
    progressbar: bool = False
    executor: Executor | None = None


def sample(mode: Mode, settings: Settings) -> Draws:
    """Unless the user set `target_accept`, a poor run is repeated: with smaller steps after
    divergences and, for linear models, where it is cheap, longer and thinned after slow mixing."""
    target, is_linear = target_for(mode), mode.problem.likelihood.is_linear
    ladder = [0.8, 0.95, 0.99] if is_linear else [0.85, 0.97]
    ladder = ladder if settings.target_accept is None else [settings.target_accept]
    tune, thin = settings.tune or (200 if is_linear else 300), 1
    rng, scales = np.random.default_rng(settings.seed), None
    for accept in ladder:
        positions, stats = _run(target, settings, tune * thin, accept, thin)
        if mode.others or (target.collapsed and _efficiency(positions, settings, target) < 0.5):
            scales = scales or integrate_scales(mode)
            positions = _jump(target, scales.proposal, positions, rng)
        is_slow = is_linear and thin == 1 and _efficiency(positions, settings, target) < 0.2
        if accept == ladder[-1] or not (is_slow or stats["diverging"].any()):
            break
        thin = _THINNING if is_slow else thin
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


def _run(
    target: Target, settings: Settings, tune: int, accept: float, thin: int
) -> tuple[Array, dict[str, Array]]:
    compat.arviz()  # which nutpie imports, with a notice that is not for our users
    import nutpie
    from nutpie.compiled_pyfunc import from_pyfunc

    failures: list[BaseException] = []

    def for_one_chain() -> Callable[[Array], tuple[float, Array]]:
        chain = target_for(target.mode)

        def log_density(position: Array) -> tuple[float, Array]:
            try:
                if not failures:
                    return chain(position)
            except BaseException as error:  # raising here would hang the sampler
                failures.append(error)
            return -math.inf, np.zeros(chain.size)

        return log_density

    # Half of the chains start at rival modes, if there are any, so that R-hat can tell.
    rivals, turn = target.mode.rivals, itertools.count()

    def start(seed: int) -> Array:
        rng, number = np.random.default_rng(seed), next(turn)
        centre, log_density = np.zeros(target.size), for_one_chain()
        if rivals and number % 2:
            centre = target.position_of(rivals[number // 2 % len(rivals)])
        for spread in (1.0, 0.5, 0.1, 0.01):
            position = centre + spread * rng.uniform(-2, 2, target.size)
            if log_density(position)[0] > log_density(centre)[0] - 4 * target.size - 20:
                break
        return position

    model = from_pyfunc(
        target.size,
        for_one_chain,
        lambda *_: lambda position: {"position": position.copy()},
        [np.dtype("float64")],
        [(target.size,)],
        ["position"],
        make_initial_point_fn=start,
    )
    size, rows = (
        target.mode.at.factor.size,
        0 if target.collapsed else target.problem.likelihood.n_rows,
    )
    work = size * (size * target.problem.prior.size + 4 * rows)
    threaded = target.problem.likelihood.is_linear and work > _THREADED_WORK and not rivals
    sampler = nutpie.sample(
        model,
        draws=settings.draws * thin,
        tune=tune,
        chains=settings.chains,
        cores=min(settings.chains, os.cpu_count() or 1) if threaded else 1,
        seed=child_seeds(settings.seed, 1)[0],
        target_accept=accept,
        progress_bar=settings.progressbar,
        return_raw_trace=True,
        blocking=False,  # a blocking call would take Ctrl-C for "return what you have"
    )
    try:
        trace = _finished(sampler, failures)
    except RuntimeError as error:
        raise failures[0] if failures else DataError(f"Sampling failed: {error}") from error
    finally:
        with suppress(Exception):  # it may have ended by itself
            sampler.cancel()
    positions, stats = _unpack(trace, settings.draws * thin, target.size)
    diverging: Any = stats["diverging"].reshape(settings.chains, -1, thin).any(axis=2)
    return positions[::thin], {k: v[:, ::thin] for k, v in stats.items()} | {"diverging": diverging}


def _finished(sampler: Any, failures: list[BaseException]) -> Any:
    """The trace, unless the log density fails first."""
    while not failures:
        with suppress(TimeoutError):
            trace = sampler.wait(timeout=0.2)
            if not failures:
                return trace
    raise failures[0]


def _unpack(trace: Any, draws: int, size: int) -> tuple[Array, dict[str, Array]]:
    import pyarrow

    values, stats = ([pyarrow.record_batch(b) for b in part] for part in trace.get_arrow_trace())
    positions = [
        chain["position"].flatten().to_numpy().reshape(-1, size)[-draws:] for chain in values
    ]
    return np.vstack(positions), {
        ours: np.array([chain[theirs].to_numpy(zero_copy_only=False)[-draws:] for chain in stats])
        for ours, theirs in _STATS.items()
    }
