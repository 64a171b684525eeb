"""The kinds of value that the public interface takes and gives."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias, TypeVar

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import pandas as pd
    import xarray as xr

_T = TypeVar("_T")


class Frame(Protocol):
    """A table of another library, such as polars or pyarrow."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


class Executor(Protocol):
    """A `concurrent.futures` executor, or a Dask client."""

    @property
    def submit(self) -> Callable[..., Any]: ...


class LooResult(Protocol):
    """ArviZ's ELPDData, with what both of its generations have here."""

    elpd: float
    se: float
    p: float
    elpd_i: xr.DataArray
    pareto_k: xr.DataArray

    def __getitem__(self, name: str) -> Any: ...

    def __getattr__(self, name: str) -> Any: ...


Data: TypeAlias = "pd.DataFrame | pd.Series | Mapping[Any, Any] | xr.Dataset | Frame"
# Points along a curve, or along each axis by name.
At: TypeAlias = "ArrayLike | Mapping[str, Any] | None"
Derivative: TypeAlias = int | Mapping[str, int]
# A column's name, or a label for each row.
Labels: TypeAlias = str | Iterable[Any]
# One value for all, or a dict by name.
PerName: TypeAlias = _T | Mapping[str, _T] | None
# ArviZ's InferenceData or xarray's DataTree, by ArviZ's version.
InferenceData: TypeAlias = Any
