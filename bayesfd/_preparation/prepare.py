"""From raw curves to complete values on one grid, the same way in training and prediction."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from bayesfd._data.curves import (
    check_block,
    in_blocks,
    learn_smoother,
    points_of,
    representative,
    survey,
    working_grid,
)
from bayesfd._data.gaps import (
    check_domain,
    interpolate,
    mean_curve,
    past_ends,
    scattered_note,
    unobserved_shares,
)
from bayesfd._data.table import Table
from bayesfd._fpca.components import Components
from bayesfd._fpca.reduced_rank import ReducedRank
from bayesfd._splines.smoother import Smoother
from bayesfd._support.arrays import Array
from bayesfd._support.errors import DataError
from bayesfd._support.storage import stored

_DENSE_POINTS = 50
_DENSE_SHARE = 0.75
_EVEN_POINTS = 15


def _is_sparse(values: Array, times: Array, grid: Array) -> bool:
    """Whether a typical curve has too few points, or too uneven ones, to be interpolated."""
    seen = ~np.isnan(values)
    points = np.median(seen.sum(axis=1))
    if points >= min(_DENSE_POINTS, _DENSE_SHARE * len(grid)):
        return False
    each = np.broadcast_to(times, values.shape)
    widest = [np.diff(t[s], prepend=grid[0], append=grid[-1]).max() for t, s in zip(each, seen)]
    return bool(points < _EVEN_POINTS or np.median(widest) > 2 * np.ptp(grid) / points)


@stored("preparation")
@dataclass(frozen=True)
class Preparation:
    """Sparse curves are reconstructed by FPCA; dense ones are interpolated, or smoothed when a
    derivative is wanted."""

    variable: str
    t_name: str
    grid: Array
    mean: Array
    derivative: int
    smoother: Smoother | None
    sparse_model: ReducedRank | None
    reliability: float  # the share of sparse curves' smooth variation that their points reveal
    bounds: tuple[float, float] | None  # of the values seen, which filled ones keep within

    @classmethod
    def learn(cls, table: Table, variable: str, derivative: int = 0) -> tuple[Preparation, Array]:
        """The preparation, and a representative sample of the prepared curves."""
        key = "preparation", variable, derivative
        if key not in table.learnt:
            table.learnt[key] = cls._learn(table, variable, derivative)
        return table.learnt[key]

    @classmethod
    def _learn(cls, table: Table, variable: str, derivative: int) -> tuple[Preparation, Array]:
        curves = table.curves(variable)
        surveyed = survey(curves, variable, table.index)
        sample, grid = representative(curves, surveyed), working_grid(curves)
        values, times = points_of(sample)
        counts = surveyed["count"].to_numpy()
        sparse_model, smoother, reliability = None, None, 1.0
        if _is_sparse(values, times, grid):
            if derivative > 2:
                raise DataError(f"'{variable}' is too sparse for derivative={derivative}.")
            sparse_model = Components.learn(sample).model
            mean = sparse_model.curves(np.zeros((1, 0)), grid)[0]
            scores = sparse_model.condition(sparse_model.moments(values, times))[0]
            reliability = float(np.average(scores.var(axis=0), weights=sparse_model.variances))
        else:
            mean = mean_curve(values, times, grid)
            smoother = learn_smoother(sample, derivative) if derivative else None
        self = cls(
            variable=variable,
            t_name=curves.t_name,
            grid=grid,
            mean=mean,
            derivative=derivative,
            smoother=smoother,
            sparse_model=sparse_model,
            reliability=reliability,
            bounds=(float(np.nanmin(values)), float(np.nanmax(values))),
        )
        table.note(scattered_note(sample, variable))
        self._note_filling(
            table, counts, unobserved_shares(values, times, grid) if times.ndim == 2 else None
        )
        prepared = self._complete(values, times)
        size = np.nanmax(np.abs(values)) / np.ptp(grid) ** derivative
        if not np.ptp(prepared, axis=0).max() > (1e-8 if derivative else 1e-13) * size:
            raise DataError(f"'{self.label}' is the same in every row, so it can explain nothing.")
        return self, prepared

    @property
    def label(self) -> str:
        ordinal = ("", "1st", "2nd", "3rd", "4th")[self.derivative]
        return f"{self.variable}, {ordinal} derivative" if self.derivative else self.variable

    def blocks(self, table: Table) -> Iterator[tuple[slice, Array]]:
        """(rows, prepared values), a block at a time."""
        curves = table.curves(self.variable)
        if not table.training:
            check_domain(curves, self.grid, self.variable, self.sparse_model is not None)
        counts, unseen = np.empty(len(curves), dtype=int), np.zeros(len(curves))
        for rows, values, times in in_blocks(curves):
            counts[rows] = check_block(values, self.variable, table.index[rows])
            if times.ndim == 2 and not table.training:
                unseen[rows] = unobserved_shares(values, times, self.grid)
            yield rows, self._complete(values, times)
        if table.training or self.sparse_model is not None:
            return
        new_grid = working_grid(curves)
        if np.isin(new_grid, self.grid).all():
            self._note_filling(table, counts, None)
        elif unseen.any():
            self._note_filling(table, counts, unseen)
        elif counts.min() < min(_DENSE_POINTS, len(self.grid)) / 2 or np.ptp(
            new_grid
        ) < 0.8 * np.ptp(self.grid):
            table.note(
                f"The new curves '{self.variable}' have as few as {counts.min()} points, from "
                f"{new_grid[0]:g} to {new_grid[-1]:g}. The rest was filled in."
            )
        elif counts.min() < counts.max() and curves.ids is None:
            table.note(
                f"Gaps in '{self.variable}' were filled in {(counts < len(new_grid)).sum()} curves."
            )

    def training_blocks(self, table: Table, sample: Array) -> Iterator[tuple[slice, Array]]:
        """`blocks`, without doing the work again if `learn`'s sample was all of the curves."""
        if len(sample) == len(table):
            return iter([(slice(0, len(table)), sample)])
        return self.blocks(table)

    def apply(self, table: Table) -> Array:
        _, sample = table.learnt.get(("preparation", self.variable, self.derivative), (None, ()))
        if len(sample) == len(table):
            return sample
        return np.vstack([values for _, values in self.blocks(table)])

    def _complete(self, values: Array, times: Array) -> Array:
        """A model's trend, carried on past a curve's end, soon leaves what is possible."""
        curves = self._fitted(values, times)
        if self.bounds is None or (np.array_equal(times, self.grid) and not np.isnan(values).any()):
            return curves
        if not self.derivative:
            lower = np.minimum(self.bounds[0], np.nanmin(values, axis=1, keepdims=True))
            upper = np.maximum(self.bounds[1], np.nanmax(values, axis=1, keepdims=True))
            return np.clip(curves, lower, upper)
        past = past_ends(values, times, self.grid)
        first, last = (~past).argmax(axis=1), len(self.grid) - 1 - (~past)[:, ::-1].argmax(axis=1)
        held = np.clip(np.arange(len(self.grid)), first[:, None], last[:, None])
        return curves if self.sparse_model else np.take_along_axis(curves, held, axis=1)

    def _fitted(self, values: Array, times: Array) -> Array:
        if self.sparse_model is not None:
            scores, _ = self.sparse_model.condition(self.sparse_model.moments(values, times))
            return self.sparse_model.curves(scores, self.grid, self.derivative)
        if self.smoother is None:
            return interpolate(values, times, self.grid, self.mean)
        design = self.smoother.basis(self.grid, self.derivative)
        return self.smoother.coefficients(values, times) @ design.T

    def _note_filling(self, table: Table, counts: Array, unseen: Array | None) -> None:
        """`unseen` is for curves on their own times: the share of the domain that each misses."""
        name, lacking = self.variable, len(self.grid) - counts
        how = "smoothing" if self.smoother else "interpolation around the mean curve"
        if self.sparse_model is not None and table.training:
            table.note(
                f"'{name}' is sparse (median {np.median(counts):g} points a curve, "
                f"of {len(self.grid)}), "
                "so its curves were reconstructed by FPCA. "
                "Bands take the reconstructions as known."
            )
        elif unseen is not None:
            filled = (
                f" In {(unseen > 0).sum()} of {len(unseen)} curves that fills long gaps or ends: "
                f"{unseen.mean():.1%} of all values, and {unseen.max():.0%} of one curve."
            )
            message = f"The curves of '{name}' were put on one grid by {how}."
            table.note(
                message + filled * bool(unseen.any()), unseen.mean() > 0.02 or unseen.max() > 0.2
            )
        elif lacking.any() and self.sparse_model is None:
            share = lacking.sum() / (len(counts) * len(self.grid))
            table.note(
                f"Gaps in '{name}' were filled by {how}: {lacking.sum()} values ({share:.2%}) in "
                f"{(lacking > 0).sum()} of {len(counts)} curves, at most {lacking.max()} in one."
            )
