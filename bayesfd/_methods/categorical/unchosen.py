"""The priors of an ordinal response's gaps beside levels that nobody chose.

The data bound such a gap on one side only. Under the usual wide prior its posterior is too skewed
for the Gaussian approximation, and its mean absurd. A narrow prior in the wrong place would shrink
the predictors' effects, so it is put at the mode that the wide one gives.
"""

from __future__ import annotations

import copy
from dataclasses import replace

import numpy as np

from bayesfd._methods.regression import Regression
from bayesfd._priors.distributions import Prior
from bayesfd._terms.family_term import find_family_term
from bayesfd._terms.thresholds import Thresholds

_LOG_SHARE_SD = 1.0  # of the level's share of the rows
_ROWS = 0.1  # about what that mode expects of a level at an end of the scale


def with_settled_gaps(model: Regression) -> Regression:
    """The model itself, unless it has such gaps with default priors."""
    (term, at), response = find_family_term(model.design), model.response
    if not isinstance(term, Thresholds):
        return model
    counts = np.bincount(response.values.astype(int), minlength=len(term.labels) + 1)
    below, total = counts.cumsum(), counts.sum()
    is_low, is_high = below[:-2] == 0, below[1:-1] == total
    labels, defaults = term.coefficient_labels(), term.default_priors()
    loose = [
        j
        for j in np.flatnonzero(is_low | is_high | (counts[1:-1] == 0))
        if model.priors.get(labels[j]) == defaults[j]
    ]
    if not loose:
        return model
    places = model.design_part(np.arange(model.prior.size))[at]
    mode, mean, fixed = model.mode.at.theta, model.prior.mean.copy(), model.prior.fixed.copy()
    priors, shares = dict(model.priors), _ROWS / total * np.exp([0, _LOG_SHARE_SD])
    for j in loose:
        centre, sd = float(mode[places[j]]), _LOG_SHARE_SD
        if is_low[j] or is_high[j]:  # where the share falls exponentially as the gap grows
            step = np.ptp(response.family.link.link(shares if is_low[j] else 1 - shares))
            sd = min(sd, float(step / np.exp(centre)))
        mean[places[j]], fixed[places[j]] = centre, sd**-2
        priors[labels[j]] = Prior("Normal", centre, sd)
    settled = copy.copy(model)
    settled.prior, settled.priors = replace(model.prior, mean=mean, fixed=fixed), priors
    return settled
