"""A posterior as the groups of ArviZ's container."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from bayesfd._inference.pymc_model import plain_name
from bayesfd._posterior.loo import log_likelihood
from bayesfd._posterior.posterior import Posterior
from bayesfd._results import Quantity
from bayesfd._support.arrays import Array

# Beyond this many draws × rows, the two groups of that size are left out.
_POINTWISE_VALUES = 25_000_000
_SAMPLE = ("chain", "draw")


def quantity_array(posterior: Posterior, quantity: Quantity) -> xr.DataArray:
    labels = {} if quantity.dim is None else {plain_name(quantity.dim): quantity.labels}
    return xr.DataArray(
        posterior.by_chain(quantity.values), _sample(posterior) | labels, [*_SAMPLE, *labels]
    )


def _sample(posterior: Posterior) -> dict[str, Any]:
    draws = posterior.draws
    return {"chain": np.arange(draws.chains), "draw": np.arange(draws.count // draws.chains)}


def _data_name(name: str) -> str:
    return plain_name(name) + "_" * (name in (*_SAMPLE, "row"))


def groups(posterior: Posterior) -> dict[str, xr.Dataset]:
    description, draws, sample = posterior.description, posterior.draws, _sample(posterior)
    result = {
        group: xr.Dataset(
            {
                plain_name(q.name): quantity_array(posterior, q)
                for q in posterior.quantities
                if q.summarised == summarised
            },
            attrs={"inference_library": "bayesfd", "method": draws.kind},
        )
        for group, summarised in (("posterior", True), ("posterior_details", False))
    }
    result["sample_stats"] = xr.Dataset({k: (_SAMPLE, v) for k, v in draws.stats.items()}, sample)
    observed, rows = description.observed(), {"row": np.arange(len(description.rows.index))}
    responses = description.scalar_responses()
    counts = {response.name for response in responses if response.is_discrete}

    def typed(name: str, values: Array) -> Array:
        return values.astype(np.int64) if name in counts and np.isfinite(values).all() else values

    result["observed_data"] = xr.Dataset(
        {
            _data_name(name): (("row", f"{plain_name(name)}_dim")[: y.ndim], typed(name, y))
            for name, y in observed.items()
        },
        rows,
    )
    if (
        description.has_likelihood
        and draws.count * len(rows["row"]) * max(1, len(responses)) <= _POINTWISE_VALUES
    ):
        dims, shape = (*_SAMPLE, "row"), (draws.chains, -1, len(rows["row"]))
        name = _data_name(next(iter(observed))) if len(observed) == 1 else "joint"
        densities = log_likelihood(description.problem, draws, rows["row"]).reshape(shape)
        result["log_likelihood"] = xr.Dataset({name: (dims, densities)}, sample | rows)
        if responses:
            rng = np.random.default_rng(posterior.seed)
            values = posterior.by_chain(
                description.forecast(draws, None).block(slice(None), "response", rng)
            )
            replicates = {
                _data_name(r.name): (dims, typed(r.name, values[..., j]))
                for j, r in enumerate(responses)
            }
            result["posterior_predictive"] = xr.Dataset(replicates, sample | rows)
    return {name: group for name, group in result.items() if group.data_vars}
