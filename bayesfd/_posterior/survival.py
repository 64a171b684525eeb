"""Survival curves, median times and Kaplan–Meier estimates."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
import xarray as xr

from bayesfd._data.table import Table
from bayesfd._inference.problem import Draws
from bayesfd._posterior.bands import interval
from bayesfd._posterior.posterior import Posterior
from bayesfd._posterior.predict import LOG_HAZARD
from bayesfd._support import limits
from bayesfd._support.arrays import Array, blocks
from bayesfd._support.errors import DataError, FormulaError, one_of, probability
from bayesfd._support.labels import row_coordinate
from bayesfd._support.types import At
from bayesfd._terms.baseline import Baseline

_POINTS = 101


@runtime_checkable
class HasBaseline(Protocol):
    def baseline(self, draws: Draws) -> tuple[Baseline, Array] | None:
        """If the family is Cox's: its term, and the draws of the cells' hazards."""


class _Subjects:
    """Some rows under a Cox model."""

    def __init__(self, posterior: Posterior, table: Table | None) -> None:
        description, draws = posterior.description, posterior.draws
        found = description.baseline(draws) if isinstance(description, HasBaseline) else None
        if found is None:
            raise FormulaError("Survival curves and times need family='cox'.")
        posterior.needs_likelihood("A survival curve", "predict(kind='link') gives the predictor.")
        (self.term, self.hazards), (response,) = found, description.scalar_responses()
        assert response.strata is not None
        self.forecast = description.forecast(draws, table)
        self.strata = response.strata if table is None else self.term.read_strata(table)
        self.last = (
            pd.Series(response.values).groupby(response.strata).max().to_numpy()[self.strata]
        )

    def blocks(self, points: int) -> Iterator[tuple[slice, Array]]:
        """Rows, and the draws of their linear predictors."""
        rng = np.random.default_rng(0)
        for rows in blocks(len(self.strata), len(self.hazards) * points):
            yield rows, self.forecast.block(rows, LOG_HAZARD, rng)[:, :, 0]


def _times(term: Baseline, at: At) -> Array:
    given = at.get("t") if isinstance(at, dict) else at
    if at is None:
        return np.linspace(0, term.edges[-1], _POINTS)
    times = np.atleast_1d(np.asarray(given))
    if times.dtype.kind == "m":
        times = times / np.timedelta64(1, "D")
    if times.ndim > 1 or not times.size or times.dtype.kind not in "iuf":
        raise FormulaError(f"at must be a time or a list of times, not {at!r}.")
    if not ((times >= 0) & (times <= term.edges[-1])).all():
        raise DataError(f"at must lie within the follow-up, from 0 to {term.edges[-1]:g}.")
    return times.astype(float)


def curves(posterior: Posterior, table: Table | None, at: At, prob: float, kind: str) -> xr.Dataset:
    one_of(kind, ("pointwise", "simultaneous"), "kind of band")
    subjects = _Subjects(posterior, table)
    term, t = subjects.term, _times(subjects.term, at)
    limits.check_memory(
        4 * len(subjects.strata) * len(t), "The curves", "Pass fewer rows or times."
    )
    spans = (
        term.span(np.full(len(t), j), 0 * t + term.edges[0], t) for j in range(len(term.labels))
    )
    totals = np.stack([span.integral(subjects.hazards) for span in spans], axis=1)
    logs, parts = np.log(np.maximum(totals, 1e-300)), np.empty((4, len(subjects.strata), len(t)))
    for rows, eta in subjects.blocks(len(t)):
        log_total = logs[:, subjects.strata[rows]] + eta[:, :, None]
        values = _surviving(log_total)
        lower, upper = interval(values[1:], prob)
        if kind == "simultaneous":  # on the scale where the draws are nearest to normal
            centre, sd = log_total[1:].mean(axis=0), log_total[1:].std(axis=0) + 1e-300
            distances = (np.abs(log_total[1:] - centre) / sd * (centre > -600)).max(axis=2)
            half_width = np.quantile(distances, prob, axis=0)[:, None] * sd
            lower = np.minimum(lower, _surviving(centre + half_width))
            upper = np.maximum(upper, _surviving(centre - half_width))
        parts[:, rows] = posterior.estimate(values), lower, upper, values[1:].std(axis=0)
    data = dict(zip(("estimate", "lower", "upper", "sd"), parts))
    data["supported"] = t <= subjects.last[:, None]
    return xr.Dataset(
        {name: (("row", "t"), part) for name, part in data.items()},
        {"row": row_coordinate(subjects.forecast.index), "t": ("t", t, {"long_name": term.t_name})},
        {"prob": prob, "kind": kind, "long_name": "survival", "stacked": "row"},
    )


def _surviving(log_total: Array) -> Array:
    return np.exp(-np.exp(np.minimum(log_total, 50)))


def medians(posterior: Posterior, table: Table | None, prob: float) -> pd.DataFrame:
    subjects, tail = _Subjects(posterior, table), (1 - probability(prob)) / 2
    result = np.empty((3, len(subjects.strata)))
    for rows, eta in subjects.blocks(1):
        amounts = np.log(2) * np.exp(-eta)
        times = subjects.term.times_at(subjects.hazards, subjects.strata[rows], amounts)
        times = np.where(times > subjects.last[rows], np.inf, np.maximum(times, 0))
        # Some draws may be infinite, so the estimate is their median, and none is interpolated.
        result[:, rows] = np.quantile(times[1:], [0.5, tail, 1 - tail], axis=0, method="nearest")
        if posterior.draws.kind == "map":
            result[0, rows] = times[0]
    return pd.DataFrame(result.T, subjects.forecast.index, ["estimate", "lower", "upper"])


def kaplan_meier(
    times: Array, is_event: Array, entry: Array, weights: Array
) -> tuple[Array, Array]:
    """The events' distinct times, and survival just after each."""
    steps, places = np.unique(times[is_event], return_inverse=True)

    def before(values: Array) -> Array:
        order = np.argsort(values)
        return np.append(0, weights[order].cumsum())[np.searchsorted(values[order], steps)]

    at_risk = np.maximum(before(entry) - before(times), 1e-300)
    return steps, np.cumprod(np.maximum(1 - np.bincount(places, weights[is_event]) / at_risk, 0))
