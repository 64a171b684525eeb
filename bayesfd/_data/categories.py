"""The levels of a categorical column."""

import pandas as pd

from bayesfd._data.labels import positions
from bayesfd._data.names import label, label_order
from bayesfd._data.table import Table
from bayesfd._support.arrays import Array
from bayesfd._support.errors import DataError, listed, suggestion


def learn_levels(table: Table, name: str) -> list[str]:
    """The levels that occur: in a Categorical's own order, or else sorted."""
    column, present = table.column(name), set(table.labels(name))
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [x for x in dict.fromkeys(map(label, column.cat.categories)) if x in present]
    else:
        levels = sorted(present, key=label_order)
    spelt = pd.Series(levels).str.casefold()
    if (twins := spelt.duplicated(keep=False)).any():
        alike = listed(level for level, twin in zip(levels, twins) if twin)
        table.note(f"'{name}' has levels that differ only in letter case, kept apart: {alike}.")
    return levels


def level_codes(table: Table, name: str, levels: list[str]) -> Array:
    labels, codes = table.labels(name), positions(levels, table.complete_column(name))
    if (codes < 0).any():
        unseen = labels[codes < 0][0]
        raise DataError(
            f"'{name}' has the level '{unseen}' (rows {listed(table.index[labels == unseen])}), "
            f"which was not seen in training. {suggestion(unseen, levels)}"
        )
    return codes
