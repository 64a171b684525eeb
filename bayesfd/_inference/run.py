"""From a problem to draws."""

import numpy as np

from bayesfd._base import limits
from bayesfd._base.arrays import Array
from bayesfd._inference import nuts
from bayesfd._inference.laplace import approximate, find_mode
from bayesfd._inference.nuts import Settings
from bayesfd._inference.problem import Draws, Problem


def check_room(settings: Settings, size: int) -> None:
    count = settings.chains * (settings.draws + (settings.tune or 0))
    # The sampler keeps some twenty statistics beside each draw.
    limits.check_memory(
        count * (size + 20), f"{count:,} draws of {size:,} parameters", "Ask for fewer draws."
    )


def infer(problem: Problem, settings: Settings, rho: Array | None = None) -> Draws:
    check_room(settings, problem.prior.size)
    mode = find_mode(problem, None if rho is None else np.array(rho))
    if settings.method == "map":
        return approximate(mode, settings.chains, settings.draws, settings.seed)
    return nuts.sample(mode, settings)
