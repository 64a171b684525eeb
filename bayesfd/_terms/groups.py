"""Random intercepts, (1 | group)."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from bayesfd._data.categories import learn_levels
from bayesfd._data.columns import as_labels, is_missing
from bayesfd._data.labels import positions
from bayesfd._data.table import Table
from bayesfd._priors.gaussian import GaussianPrior, Penalty, PriorContext
from bayesfd._results import Quantity
from bayesfd._support.arrays import Array, mirrored_noise
from bayesfd._support.errors import DataError, listed
from bayesfd._support.storage import stored


@stored("grouping")
@dataclass(frozen=True)
class Grouping:
    name: str
    levels: list[str]

    @classmethod
    def learn(cls, name: str, table: Table) -> Grouping:
        levels = learn_levels(table, name)
        if len(levels) < 2:
            raise DataError(
                f"(1 | {name}) needs two or more groups, but every row is '{levels[0]}'."
            )
        return cls(name, levels)

    @property
    def size(self) -> int:
        return len(self.levels)

    def codes(self, table: Table) -> Array:
        """Each row's level. A new group gets a negative code that depends on its label alone."""
        if table.has_column(self.name):
            column = table.column(self.name)
            labels = np.where(is_missing(column), "", as_labels(column))
            codes = np.where(labels == "", -1, positions(self.levels, column)).astype(np.int64)
            table.note(self._news(labels, codes, table.index))
        else:
            table.note(f"The data have no '{self.name}', so every row counts as a new group.")
            labels, codes = np.full(len(table), ""), np.full(len(table), -1)
        for row in np.flatnonzero(codes < 0):
            codes[row] = -1 - int.from_bytes(
                hashlib.sha256(f"{self.name}={labels[row]}".encode()).digest()[:7]
            )
        return codes

    def _news(self, labels: Array, codes: Array, index: pd.Index) -> str | None:
        if not (is_new := codes < 0).any():
            return None
        known, new = (
            {_loosely(level): level for level in self.levels},
            dict.fromkeys(labels[is_new]),
        )
        twin = next((text for text in new if _loosely(text) in known), None)
        return (
            f"{is_new.sum()} of {len(codes)} rows ({listed(index[is_new])}) count as new groups of "
            f"'{self.name}', with effects drawn from the population: {listed(new)}."
        ) + (f" Is it '{known[_loosely(twin)]}', for '{twin}'?" if twin else "")

    def quantity(self, effects: Array) -> Quantity:
        name, dim = f"effect[{self.name}]", f"{self.name}_level"
        return Quantity(name, effects, dim, self.levels, summarised=False)

    def prior(self, context: PriorContext) -> GaussianPrior:
        scale = context.spread(f"sd[{self.name}]", "sd", self.name)
        zeros = np.zeros(self.size)
        return GaussianPrior(zeros, zeros, [Penalty(scale, None, "", 0, np.ones(self.size))])


def _loosely(text: str) -> str:
    return text.casefold().lstrip("0")


def group_effects(codes: Array, effects: Array, sd: Array) -> Array:
    """(draws, rows) effects. A new group's comes from the population, and is 0 at the mode."""
    values = effects[:, np.maximum(codes, 0)]
    for code in np.unique(codes[codes < 0]):
        noise = mirrored_noise(np.random.default_rng(-code), len(effects) - 1, 1)
        values[:, codes == code] = sd[:, None] * noise
    return values
