"""Other libraries' frames, and pandas' many dtypes, as the few that the rest of the code reads."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayesfd._support.errors import DataError


def type_name(value: object) -> str:
    library = type(value).__module__.partition(".")[0]
    return type(value).__name__ if library == "builtins" else f"{library}'s {type(value).__name__}"


def is_foreign(value: object) -> bool:
    """Whether it is a frame or column of polars, pyarrow or the like."""
    is_arrow = hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__")
    is_labelled = isinstance(value, pd.DataFrame | pd.Series | pd.Index) or hasattr(value, "dims")
    return is_arrow and not is_labelled


def from_foreign(value: Any) -> Any:
    """Such a frame or column in pandas. Anything else is left as it is."""
    if type(value).__name__ == "LazyFrame":
        raise DataError("The data are a lazy frame. Pass data.collect().")
    if not is_foreign(value):
        return value
    import pyarrow

    native = value.to_arrow() if hasattr(value, "to_arrow") else value
    if isinstance(native, pyarrow.Array | pyarrow.ChunkedArray):
        return _from_arrow(native).array
    table = pyarrow.table(native)
    if table.schema.pandas_metadata:  # it came from pandas, perhaps with an index
        return table.to_pandas()
    frame = pd.DataFrame(dict(enumerate(map(_from_arrow, table.columns))))
    return frame.set_axis(table.column_names, axis=1)


def _from_arrow(array: Any) -> pd.Series:
    import pyarrow

    kinds = pyarrow.types
    if kinds.is_dictionary(array.type):
        values = pd.Series(array.to_pylist())
        if not array.type.ordered:  # the order is then only that of first appearance
            return values
        whole = array.combine_chunks() if isinstance(array, pyarrow.ChunkedArray) else array
        return values.astype(pd.CategoricalDtype(whole.dictionary.to_pylist(), ordered=True))
    if (
        kinds.is_floating(array.type)
        or kinds.is_timestamp(array.type)
        or kinds.is_duration(array.type)
    ):
        return array.to_pandas()
    # Python's integers keep a long id exact beside a missing one.
    return pd.Series(array.to_pylist(), dtype=object if array.null_count else None)


def plain(column: pd.Series) -> pd.Series:
    """With a NumPy dtype, unless it is categorical or of dates with a time zone."""
    dtype = column.dtype
    if isinstance(dtype, np.dtype | pd.CategoricalDtype | pd.DatetimeTZDtype):
        return column
    if isinstance(dtype, pd.ArrowDtype):
        return (
            _from_arrow(column.array.__arrow_array__()).set_axis(column.index).rename(column.name)
        )
    if isinstance(dtype, pd.SparseDtype):
        return column.sparse.to_dense()
    if dtype.kind == "f":
        values = column.to_numpy(dtype.numpy_dtype, na_value=np.nan)
        return pd.Series(values, column.index, name=column.name)
    is_exact = dtype.kind in "iub" and not column.hasnans
    return column.astype(dtype.numpy_dtype if is_exact else object)
