"""A DataFrame, dict or Dataset as one frame of scalars and some named curves."""

from __future__ import annotations

import copy
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayesfd._data.columns import as_series
from bayesfd._data.curves import Curves
from bayesfd._data.names import find_name
from bayesfd._support.errors import DataError, listed

_TIME_NAMES = ("t", "time", "wavelength", "wavenumber", "position", "grid", "nm")


def as_curves(value: Any) -> Curves:
    if isinstance(value, Curves):
        return value
    return Curves.from_skfda(value) if hasattr(value, "dim_codomain") else Curves(value)


def split(data: Any) -> tuple[pd.DataFrame, dict[str, Curves]]:
    if isinstance(data, pd.Series):  # one row
        data = data.to_frame().T.infer_objects()
    if isinstance(data, pd.DataFrame):
        return data, {}
    if hasattr(data, "data_vars"):
        return _split_dataset(data)
    if not isinstance(data, Mapping):
        hint = " Read a file with bfd.read_table." if isinstance(data, str | os.PathLike) else ""
        raise DataError(
            "Data must be a DataFrame, a dict or an xarray.Dataset, not "
            f"{type(data).__name__}.{hint}"
        )
    curves, columns = {}, {}
    for name, value in data.items():
        if _holds_curves(value):
            curves[name] = as_curves(value)
        elif hasattr(value, "dims") and value.ndim == 1:
            columns[name] = value.to_series() if value.indexes else value.values
        else:
            columns[name] = [value] if np.ndim(value) == 0 else value
    frame = _aligned(columns) if columns else _frame_for(curves)
    has_index = not columns or any(isinstance(column, pd.Series) for column in columns.values())
    for name, each in curves.items():
        curves[name] = each = _following_hints(each, frame, has_index)
        if each.ids is None and len(each) != len(frame):
            raise DataError(
                f"'{name}' has {len(each)} curves, but the data have {len(frame)} rows."
            )
    return frame, curves


def _following_hints(curves: Curves, frame: pd.DataFrame, has_index: bool) -> Curves:
    """Curves that came from a DataFrame go by its ids or its index, if the scalars share them."""
    if curves.ids is not None or curves._hints is None:
        return curves
    index = curves._hints.index
    named = [pd.Index(column) for _, column in curves._hints.items()] + [index] * all(index.names)
    shared = [
        ids
        for ids in named
        if all(
            find_name(str(n), [*frame.columns, *frame.index.names]) is not None for n in ids.names
        )
    ]
    ids = next((each for each in shared if each.is_unique), None)
    if ids is None and has_index and _is_shuffle(index, frame.index):
        return curves[index.get_indexer(frame.index)]
    if ids is None and has_index and index.dtype.kind == "O" and frame.index.isin(index).any():
        ids = index
    ids = next(iter(shared), None) if ids is None else ids
    joined = copy.copy(curves)
    joined.ids = ids
    return joined


def _holds_curves(value: Any) -> bool:
    if isinstance(value, Curves) or hasattr(value, "dim_codomain"):
        return True
    if isinstance(value, list | tuple):
        return len(value) > 0 and np.ndim(value[0]) > 0
    return np.ndim(value) > 1 and np.shape(value)[1:] != (1,)


def _is_shuffle(index: pd.Index, reference: pd.Index) -> bool:
    return bool(
        not index.equals(reference)
        and index.is_unique
        and len(index) == len(reference)
        and reference.isin(index).all()
    )


def _aligned(columns: dict[Any, Any]) -> pd.DataFrame:
    """Series line up by their index, and plain arrays with the first of them."""
    given = [column for column in columns.values() if isinstance(column, pd.Series)]
    index = given[0].index if given else pd.RangeIndex(len(next(iter(columns.values()))))
    aligned = {}
    for name, column in columns.items():
        if isinstance(column, pd.Series) and not column.index.equals(index):
            if not _is_shuffle(column.index, index):
                odd = listed(column.index.symmetric_difference(index, sort=False))
                raise DataError(f"The index of '{name}' does not match the other data's: {odd}.")
            column = column.reindex(index)
        column = as_series(np.ravel(column) if np.ndim(column) == 2 else column, name)
        if len(column) != len(index):
            raise DataError(f"'{name}' has {len(column)} values, but others have {len(index)}.")
        aligned[name] = column.array
    return pd.DataFrame(aligned, index=index)


def _frame_for(curves: dict[str, Curves]) -> pd.DataFrame:
    if not curves:
        return pd.DataFrame()
    first = next((c for c in curves.values() if c.ids is not None), next(iter(curves.values())))
    return pd.DataFrame(index=pd.RangeIndex(len(first)) if first.ids is None else first.ids)


def _split_dataset(data: Any) -> tuple[pd.DataFrame, dict[str, Curves]]:
    arrays = list(data.data_vars.values())
    if not arrays:
        return pd.DataFrame(), {}
    if max(array.ndim for array in arrays) < 2 and min(array.ndim for array in arrays) == 0:
        one_row = {name: v.values.reshape(1) for name, v in data.variables.items() if not v.ndim}
        return split(one_row | {a.name: Curves(a.expand_dims("row_")) for a in arrays if a.ndim})
    # The rows are the dimension that most variables lie along, and that is not named like a time.
    dims = [dim for name, v in data.variables.items() if name not in data.dims for dim in v.dims]
    row_dim = max(dims, key=lambda dim: (str(dim).lower() not in _TIME_NAMES, dims.count(dim)))
    index = data.indexes.get(row_dim, pd.RangeIndex(data.sizes[row_dim]))
    columns = {
        name: variable.values
        for name, variable in data.variables.items()
        if variable.dims == (row_dim,) and name != row_dim
    }
    curves = {
        name: Curves(array.transpose(row_dim, ...).drop_vars(row_dim, errors="ignore"))
        for name, array in data.data_vars.items()
        if array.ndim == 2 and row_dim in array.dims
    }
    return pd.DataFrame(columns, index=index), curves
