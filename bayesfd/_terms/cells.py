"""The groups that one or several columns define."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayesfd._data.categories import find_levels, learn_levels
from bayesfd._data.columns import as_labels, is_missing
from bayesfd._data.labels import positions
from bayesfd._data.table import Table
from bayesfd._support.arrays import Array

# For each column: its name, and its label in each group.
Cells = dict[str, list[str]]


def learn_cells(table: Table, names: tuple[str, ...]) -> Cells:
    levels = [learn_levels(table, name) for name in names]
    if len(names) == 1:
        return {names[0]: levels[0]}
    codes = [positions(known, table.column(name)) for known, name in zip(levels, names)]
    seen = np.unique(codes, axis=1)
    return {name: [known[j] for j in row] for name, known, row in zip(names, levels, seen)}


def cell_labels(cells: Cells) -> list[str]:
    return [":".join(parts) for parts in zip(*cells.values())]


def find_cells(cells: Cells, table: Table) -> tuple[Array, Array]:
    """Each row's group, or −1, and its label."""
    ours, theirs, labels = [], [], []
    for name, by_group in cells.items():
        (codes, known), column = pd.factorize(np.array(by_group, object)), table.column(name)
        labels.append(np.where(is_missing(column), "", as_labels(column)))
        ours.append(codes)
        theirs.append(np.where(labels[-1] == "", -1, find_levels(table, name, known)))
    if len(cells) == 1:
        return theirs[0].astype(np.int64), labels[0]
    found = pd.MultiIndex.from_arrays(ours).get_indexer(pd.MultiIndex.from_arrays(theirs))
    return found.astype(np.int64), np.array([":".join(parts) for parts in zip(*labels)])
