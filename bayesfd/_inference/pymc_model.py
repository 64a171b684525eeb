"""Priors and responses as plainly written PyMC variables."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from bayesfd._families.response import Response
from bayesfd._inference.glm import Glm
from bayesfd._priors.gaussian import GaussianPrior
from bayesfd._support import compat
from bayesfd._support.arrays import Array


def libraries() -> tuple[Any, Any]:
    """pymc and pytensor.tensor, imported on first use."""
    compat.arviz()
    import pymc
    import pytensor.tensor

    return pymc, pytensor.tensor


def plain_name(name: str) -> str:
    """A name that PyMC and NetCDF accept."""
    return re.sub(r"^(?=\W|$)|/|::|[\x00-\x1f]", "_", name).strip()


def prior_variables(prior: GaussianPrior, start: Array | None = None) -> tuple[Any, list[Any]]:
    """The coefficients, non-centred as `coefficients_z`, and the scales, in the open model."""
    pm, pt = libraries()
    scales = [
        getattr(pm, scale.prior.name)(plain_name(scale.name), **scale.prior.parameters)
        for scale in prior.scales
    ]
    constant, matrix = prior.structure
    precision = pt.as_tensor(constant)
    for column, scale, variable in zip(matrix.T, prior.scales, scales):
        if column.any():
            precision = precision + column * variable ** (-2 / scale.power)
    for placed in prior.profiles:
        profile, u = placed.profile, pt.log(pt.stack([scales[j] for j in placed.scales]))
        shape = (profile.base + pt.exp(pt.dot(profile.loadings, u))) ** profile.power
        shape *= (profile.weights / shape).sum() / scales[placed.tau] ** 2
        precision = pt.inc_subtensor(precision[placed.coefficients], shape)
    pm.modelcontext(None).add_coord("coefficient", np.arange(prior.size))
    if start is not None:  # where the prior mean is a singular point of the likelihood
        start = (start - prior.mean) * np.sqrt(
            prior.precision(np.array([s.start for s in prior.scales]))
        )
    z = pm.Normal("coefficients_z", dims="coefficient", initval=start)
    return pm.Deterministic(
        "coefficients", prior.mean + z / pt.sqrt(precision), dims="coefficient"
    ), scales


def linear_predictor(glm: Glm, theta: Any) -> Any:
    size = glm.matrix.shape[1]
    eta = libraries()[1].dot(glm.matrix, theta[:size]) + glm.offset
    return eta if glm.codes is None else eta + theta[size:][glm.codes]


def observe(response: Response, eta: Any, scales: list[Any]) -> Any:
    pm, pt = libraries()
    family = response.family
    name, arguments = family.pymc(response.trials, family.link.symbolic(pt, eta), scales)
    values = response.values.astype(np.int64) if response.is_discrete else response.values
    model, own = pm.modelcontext(None), plain_name(response.name)
    return getattr(pm, name)(
        own + "_observed" * (own in model.named_vars), **arguments, observed=values
    )
