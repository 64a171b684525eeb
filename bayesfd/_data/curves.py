"""A set of curves."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesfd._data.codes import find_codes
from bayesfd._data.columns import as_times
from bayesfd._data.curve_types import Points, Values
from bayesfd._data.dtypes import from_foreign
from bayesfd._data.frames import (
    as_frame,
    by_headers,
    frame_numbers,
    ids_of,
    long_points,
    row_hints,
    single_level,
    stem_columns,
)
from bayesfd._data.headers import has_other_units, offered_names
from bayesfd._data.names import folded
from bayesfd._data.units import refuse_units
from bayesfd._splines.basis import Basis
from bayesfd._splines.quadrature import trapezoid_weights
from bayesfd._splines.smoother import Smoother
from bayesfd._support import limits, progress
from bayesfd._support.arrays import Array, blocks, consecutive
from bayesfd._support.blas import one_blas_thread
from bayesfd._support.errors import DataError, FormulaError, listed, warn, whole_number
from bayesfd._support.parallel import run_all
from bayesfd._support.types import Data

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from skfda import FData

TIME_NAMES = ("t", "time", "wavelength", "wavenumber", "position", "grid", "nm")
_T = TypeVar("_T")
HELD = 32  # blocks or chunks, whose results are held at once
_DASK_BATCH_VALUES = 16_000_000


class Curves:
    """Curves observed at points, one curve a row.

    Parameters
    ----------
    values
        A (curves, points) array, DataFrame or DataArray; NaN is a gap. A Dask array stays lazy.
    grid
        The points, in any order: numbers, dates or clock times. By default a DataArray's last
        coordinate or a DataFrame's numeric headers, or else evenly spaced on [0, 1].
    ids, id_name
        An id for each curve, and the name of the column that holds the ids in other data. Ids of
        several parts are a DataFrame, a MultiIndex, or tuples with a list of names.
        Curves with ids are joined to other data by them, never by position.
    t_name
        What to call the horizontal axis in plots.

    Examples
    --------
    >>> t = np.linspace(0, 2, 21)
    >>> curves = bfd.Curves([t, t**2, 2 - t], t, t_name="seconds")
    >>> curves[:2]
    <Curves: 2 curves, 21 points, seconds from 0 to 2>
    """

    def __init__(
        self,
        values: Values,
        grid: Points | None = None,
        *,
        ids: Points | None = None,
        id_name: str | list[str] = "id",
        t_name: str = "t",
    ) -> None:
        self._hints: pd.DataFrame | None = None
        self._headers: list[str] | None = None  # of the points, if they came with no times
        self._unread: Array | None = None  # the columns' first order, for `with_headers_unread`
        values = from_foreign(values)
        if hasattr(values, "dims") and values.ndim == 2:
            is_time = [str(dim).lower() in TIME_NAMES for dim in values.dims]
            values = values.T if is_time == [True, False] and grid is None else values
            row_dim, t_dim = values.dims
            if grid is None and t_dim in values.coords:
                grid, t_name = values[t_dim].values, str(t_dim) if t_name == "t" else t_name
            if ids is None and row_dim in values.coords:
                ids = (
                    values.indexes[row_dim] if row_dim in values.indexes else values[row_dim].values
                )
                id_name = str(row_dim)
            values = values.data if values.chunks else values.values
        elif isinstance(values, pd.DataFrame):
            values, grid = self._read_frame(values, grid)
        self._values = _checked_values(values, 1 if grid is not None else 2)
        self._times, unit = _checked_grid(grid, self._values.shape[1])
        if (np.diff(self._times) < 0).any():
            order = np.argsort(self._times)
            falling = (np.diff(order) == -1).all()  # a view spares copying a large array
            self._values = self._values[:, ::-1] if falling else self._values[:, order]
            self._times = self._times[order]
        self.ids: pd.Index | None = None if ids is None else _checked_ids(ids, id_name)
        self.t_name = f"{t_name} ({unit})" if unit else t_name
        if self.ids is not None and len(self.ids) != len(self):
            raise DataError(f"There are {len(self.ids)} ids for {len(self)} curves.")

    def _read_frame(self, frame: pd.DataFrame, grid: Any) -> tuple[Array, Any]:
        refuse_units(frame)
        names, original = frame.columns.tolist(), frame
        if grid is None:
            frame = single_level(frame)
            names, grid = by_headers(frame)
            stems = [None, *offered_names(names)]
            if original is not frame or any(has_other_units(stem, names) for stem in stems):
                self._unread = np.array([names.index(n) for n in frame.columns if n in names])
        if grid is None and names != list(range(len(names))):
            self._headers = [folded(name) for name in names]
        self._hints = row_hints(frame, names)
        return frame_numbers(frame if names == frame.columns.tolist() else frame[names]), grid

    @classmethod
    def from_wide(
        cls, df: Data, stem: str | None = None, id: str | list[str] | None = None
    ) -> Curves:
        """Curves from the columns `stem_1`, `stem_2`, …, whose numbers are the grid.

        With no stem, the columns whose headers are bare numbers. `id` names a column of ids, or
        several; without it, the index or columns such as `id` serve if the other data have them.

        >>> bfd.Curves.from_wide(bfd.datasets.tecator(), "absorbance")
        <Curves: 215 curves, 100 points, t from 850 to 1050>
        """
        df = as_frame(df)
        refuse_units(df)
        names, grid = stem_columns(df, stem)
        curves = cls(frame_numbers(df[names]), grid)
        curves.ids, curves._hints = None if id is None else ids_of(df, id), row_hints(df, names)
        return curves

    @classmethod
    def from_long(
        cls, df: Data, id: str | list[str] = "id", t: str = "t", value: str = "value"
    ) -> Curves:
        """Curves from a table with a row for each point, in any order.

        Each curve may have its own times. Values at a repeated time are averaged, with a
        warning. `id` may list several columns, such as subject and visit. Curves are sorted by id.

        >>> visits = {"id": [1, 1, 1, 2, 2], "day": [0, 7, 30, 2, 9], "kg": [70, 71, 69, 80, 82]}
        >>> bfd.Curves.from_long(pd.DataFrame(visits), t="day", value="kg")
        <Curves: 2 curves, 5 points, day from 0 to 30>
        """
        keys = [id] if isinstance(id, str) else list(id)
        curves = object.__new__(cls)
        curves._values, curves._times, curves.ids, unit = long_points(as_frame(df), keys, t, value)
        curves._hints = curves._headers = curves._unread = None
        curves.t_name = f"{t} ({unit})" if unit else t
        return curves

    @classmethod
    def from_skfda(cls, fd: FData) -> Curves:
        """Curves from a scikit-fda FDataGrid, FDataBasis or FDataIrregular.

        >>> from skfda import FDataGrid
        >>> bfd.Curves.from_skfda(FDataGrid([t, t**2], t))
        <Curves: 2 curves, 21 points, t from 0 to 2>
        """
        if (fd.dim_domain, fd.dim_codomain) != (1, 1):
            raise DataError("Only curves with one argument and one value can be used.")
        t_name = fd.argument_names[0] or "t"
        if hasattr(fd, "start_indices"):
            counts = np.diff([*fd.start_indices, len(fd.points)])
            rows = np.repeat(np.arange(fd.n_samples), counts)
            long = pd.DataFrame({"id": rows, "t": fd.points[:, 0], "value": fd.values[:, 0]})
            curves = cls.from_long(long)
            curves.ids, curves.t_name = None, t_name
            return curves
        if not hasattr(fd, "data_matrix"):
            lower, upper = fd.domain_range[0]
            fd = fd.to_grid(np.linspace(lower, upper, max(101, 5 * fd.n_basis)))
        return cls(fd.data_matrix[..., 0], fd.grid_points[0], t_name=t_name)

    @property
    def grid(self) -> Array:
        """Every time at which some curve has a point, rising.

        >>> curves.grid[:3].tolist()
        [0.0, 0.1, 0.2]
        """
        if self._times.ndim == 1:
            return self._times
        return np.unique(self._times[~np.isnan(self._times)])

    @property
    def values(self) -> Array:
        """The (curves, points) values on `grid`, with NaN for gaps.

        >>> curves.values.shape
        (3, 21)
        """
        if self._times.ndim == 1:
            return self._values
        grid = self.grid
        limits.check_memory(len(self) * len(grid), "One grid for all curves", "Use smooth().")
        rows, columns = np.nonzero(~np.isnan(self._times))
        values = np.full((len(self), len(grid)), np.nan)
        values[rows, np.searchsorted(grid, self._times[rows, columns])] = self._values[
            rows, columns
        ]
        return values

    @property
    def domain(self) -> tuple[float, float]:
        """The first and last time.

        >>> curves.domain
        (0.0, 2.0)
        """
        return float(np.nanmin(self._times)), float(np.nanmax(self._times))

    def __len__(self) -> int:
        return int(self._values.shape[0])

    def __getitem__(self, rows: slice | ArrayLike) -> Curves:
        """The curves at these positions: a number, a slice, a list or a boolean mask."""
        if not isinstance(rows, slice):
            rows = np.atleast_1d(np.arange(len(self))[np.asarray(rows) if np.size(rows) else []])
        subset = copy.copy(self)
        subset._values = self._values[rows]
        subset._times = self._times if self._times.ndim == 1 else self._times[rows]
        subset.ids = None if self.ids is None else self.ids[rows]
        subset._hints = None if self._hints is None else self._hints.iloc[rows]
        return subset

    def __repr__(self) -> str:
        width = self._values.shape[1]
        points = f"{width} points" if self._times.ndim == 1 else f"up to {width} points each"
        lower, upper = self.domain
        return f"<Curves: {len(self)} curves, {points}, {self.t_name} from {lower:g} to {upper:g}>"

    def smooth(
        self, k: int | None = None, smoothing: float | None = None, grid: ArrayLike | None = None
    ) -> Curves:
        """P-spline fits of the curves on a common grid, gaps filled.

        `k` is the number of B-splines, and `smoothing` the weight of the penalty on their
        coefficients' second differences; by default it is chosen by generalised cross-validation.
        For curves of only a few points each, `FPCA(curves).reconstruct()` does better.

        >>> curves.smooth(grid=np.linspace(0, 2, 101))
        <Curves: 3 curves, 101 points, seconds from 0 to 2>
        """
        return self.derivative(0, k=k, smoothing=smoothing, grid=grid)

    def derivative(
        self,
        n: int = 1,
        k: int | None = None,
        smoothing: float | None = None,
        grid: ArrayLike | None = None,
    ) -> Curves:
        """The `n`-th derivative of the smoothed curves. The other arguments are `smooth`'s.

        >>> curves.derivative().values[:, -1].round(2).tolist()
        [1.0, 4.0, -1.0]
        """
        n = whole_number(n, "The order of a derivative", 0, 4)
        warn_of_codes(self)
        at = working_grid(self) if grid is None else np.asarray(grid, dtype=float)
        smoother = learn_smoother(representative(self, survey(self, "curves")), n, k, smoothing)
        design = smoother.basis(at, n)
        parts = [smoother.coefficients(v, t) @ design.T for _, v, t in in_blocks(self)]
        result = Curves(np.vstack(parts), at, t_name=self.t_name)
        result.ids, result._hints = self.ids, self._hints
        return result

    def integrate(self) -> Array:
        """Each curve's trapezoid integral from its first observed point to its last.

        >>> curves.integrate().round(2).tolist()
        [2.0, 2.67, 2.0]
        """
        warn_of_codes(self)
        totals = np.empty(len(self))
        for rows, values, times in in_blocks(self):
            for row, (y, t) in enumerate(zip(values, np.broadcast_to(times, values.shape))):
                seen = ~np.isnan(y)
                totals[rows.start + row] = (
                    y[seen] @ trapezoid_weights(t[seen]) if seen.any() else np.nan
                )
        return totals

    def plot(
        self,
        ax: Axes | None = None,
        most: int = 200,
        *,
        xlabel: str | None = None,
        ylabel: str | None = None,
        title: str | None = None,
        **line_options: Any,
    ) -> Axes:
        """Draw up to `most` of the curves, evenly chosen, and return the axes.

        >>> ax = curves.plot(color="k")
        """
        import matplotlib.pyplot as plt

        ax = ax or plt.subplots(layout="constrained")[1]
        style: dict[str, Any] = {"color": "C0", "alpha": 0.35, "linewidth": 0.8} | line_options
        shown = self[np.linspace(0, len(self) - 1, min(most, len(self))).astype(int)]
        values, times = points_of(shown)
        for y, t in zip(values, np.broadcast_to(times, values.shape)):
            ax.plot(t[~np.isnan(y)], y[~np.isnan(y)], **style)
        ax.set_xlabel(self.t_name if xlabel is None else xlabel, parse_math=False)
        if ylabel is not None:
            ax.set_ylabel(ylabel, parse_math=False)
        if title is not None:
            ax.set_title(title, parse_math=False)
        return ax


def points_of(curves: Curves) -> tuple[Array, Array]:
    """Values in memory, and their times: one grid, or a NaN-padded row for each curve."""
    return np.asarray(curves._values, dtype=float), curves._times


def in_blocks(curves: Curves, cost: int = 1) -> Iterator[tuple[slice, Array, Array]]:
    """(rows, values, times), a block at a time; `cost` counts the temporaries for each value."""
    n_rows, width = curves._values.shape
    edges, most = [0], max(1, _DASK_BATCH_VALUES // width)
    for end in np.cumsum(getattr(curves._values, "chunks", [[n_rows]])[0]).tolist():
        # Whole chunks, so that each is read once, and several at a time, so that workers are
        # busy; but a file that came as one huge chunk is read in parts.
        while end - edges[-1] > 4 * most:
            edges.append(edges[-1] + most)
        if end - edges[-1] >= most or end == n_rows:
            edges.append(end)
    for start, stop in pairwise(edges):
        progress.pulse()
        batch = curves[start:stop]
        batch._values = np.asarray(batch._values)
        for rows in blocks(stop - start, width * cost):
            yield slice(start + rows.start, start + rows.stop), *points_of(batch[rows])


def map_blocks(
    curves: Curves,
    work: Callable[..., _T],
    by_row: Sequence[Any] = (),
    cost: int = 1,
    held: int = HELD,
) -> Iterator[tuple[slice, _T]]:
    """`work(values, times, *those rows of by_row)` for each block in turn. For a Dask array it runs
    where the chunks are, and only its results come back."""
    is_lazy = hasattr(curves._values, "dask")
    values, by_row = curves._values, [curves._times if curves._times.ndim == 2 else None, *by_row]
    grid, width = curves._times if curves._times.ndim == 1 else None, values.shape[1]
    job: Any = partial(_on_blocks, work, grid, cost)
    if is_lazy:
        import dask

        # A file that came as one huge chunk is read in parts.
        most = max(1, _DASK_BATCH_VALUES // width)
        values = values.rechunk((values.chunks[0] if max(values.chunks[0]) <= most else most, -1))
        parts = list(zip(consecutive(values.chunks[0]), values.to_delayed().ravel()))
        job = dask.delayed(job, traverse=False, pure=False)
    else:
        parts = [(rows, values[rows]) for rows in blocks(len(values), width * cost)]
    for batch in (parts[j : j + held] for j in range(0, len(parts), held)):
        given = [
            (chunk, *(None if x is None else x[rows] for x in by_row)) for rows, chunk in batch
        ]
        if is_lazy:
            results = dask.compute(*(job(*each) for each in given))
        else:
            results = run_all([partial(job, *each) for each in given], fork=False)
        for (rows, _), result in zip(batch, results):
            for at, value in result:
                yield slice(rows.start + at.start, rows.start + at.stop), value
        progress.pulse()


def _on_blocks(
    work: Callable[..., _T], grid: Array | None, cost: int, values: Array, *by_row: Any
) -> list[tuple[slice, _T]]:
    results = []
    with one_blas_thread():
        for rows in blocks(len(values), values.shape[1] * cost):
            times, *others = (None if each is None else each[rows] for each in by_row)
            block = np.asarray(values[rows], dtype=float)
            results.append((rows, work(block, grid if times is None else times, *others)))
    return results


def like_training(curves: Curves, headers: list[str] | None, name: str) -> Curves:
    """New curves with their columns under the training curves' `headers`, if both have such."""
    if headers is None or curves._headers in (None, headers):
        return curves
    assert curves._headers is not None
    unknown = [header for header in curves._headers if header not in headers]
    if unknown or len(set(headers)) < len(headers):
        raise DataError(
            f"The new curves '{name}' have the columns {listed(unknown or curves._headers)}, and "
            f"the training curves {listed(headers)}. Rename them, or pass an array in that order."
        )
    if absent := [header for header in headers if header not in curves._headers]:
        warn(f"The new curves '{name}' lack the columns {listed(absent)}, which count as gaps.")
    values = np.full((len(curves), len(headers)), np.nan)
    values[:, [headers.index(header) for header in curves._headers]] = curves._values
    return _evenly_spaced(curves, values)


def with_headers_unread(curves: Curves) -> Curves:
    """For a fit of format 1, which took headers such as '4h' as evenly spaced."""
    return (
        curves
        if curves._unread is None
        else _evenly_spaced(curves, curves._values[:, curves._unread])
    )


def _evenly_spaced(curves: Curves, values: Array) -> Curves:
    other = copy.copy(curves)
    other._values, other._times = values, np.linspace(0, 1, values.shape[1])
    other._headers = other._unread = None
    return other


def check_has_extent(curves: Curves, name: str) -> None:
    """One point will do for a new subject, but not to learn from."""
    if not np.ptp(curves.domain):
        raise DataError(f"The curves '{name}' need two or more distinct times.")


def survey(curves: Curves, name: str, index: pd.Index | None = None) -> pd.DataFrame:
    """Each curve's count of points and their mean, after checking that it can be used."""
    if index is None:
        index = pd.RangeIndex(len(curves)) if curves.ids is None else curves.ids
    counts, totals = np.empty(len(curves), dtype=int), np.empty(len(curves))
    for rows, found in map_blocks(curves, partial(_surveyed, name), [index]):
        counts[rows], totals[rows] = found
    return pd.DataFrame({"count": counts, "mean": totals / counts})


def _surveyed(name: str, values: Array, times: Array, index: pd.Index) -> tuple[Array, Array]:
    counts = check_block(values, name, index)
    return counts, (np.sum if counts.min() == values.shape[1] else np.nansum)(values, axis=1)


def check_block(values: Array, name: str, index: pd.Index) -> Array:
    """The number of points in each curve; an error for infinite or empty ones."""
    if np.isfinite(values).all():
        return np.full(len(values), values.shape[1])
    if (infinite := np.isinf(values).any(axis=1)).any():
        raise DataError(
            f"'{name}' has infinite values in rows {listed(index[infinite])}. "
            "Correct them, or mark them as missing."
        )
    counts = (~np.isnan(values)).sum(axis=1)
    if (counts == 0).any():
        raise DataError(
            f"The curve '{name}' is empty in rows {listed(index[counts == 0])}. "
            "Remove these rows; in fitting, missing='drop' does so."
        )
    return counts


def codes_note(curves: Curves, name: str, index: pd.Index | None = None) -> str | None:
    """A warning if the curves seem to hold codes for lost values."""
    if index is None:
        index = pd.RangeIndex(len(curves)) if curves.ids is None else curves.ids
    codes, has_code = set[float](), np.zeros(len(curves), bool)
    for rows, found in map_blocks(curves, find_codes):
        for code, places in found.items():
            codes.add(code)
            has_code[rows.start + places] = True
    if not codes:
        return None
    texts = [f"{code:.7g}" for code in sorted(codes)]
    return (
        f"'{name}' has {' and '.join(texts)} in {has_code.sum()} of {len(curves)} curves (rows "
        f"{listed(index[has_code])}), far from the values around it. It was used as measured. If "
        f"it is a code for a lost value, put NaN in its place, or read the file with "
        f"na_values=[{', '.join(texts)}]."
    )


def warn_of_codes(curves: Curves) -> None:
    """For curves that are in no table, and so have no name."""
    if note := codes_note(curves, "curves"):
        warn(note)


def representative_rows(surveyed: pd.DataFrame, most: int = 2000) -> Array:
    order, count = np.argsort(surveyed["mean"].to_numpy(), kind="stable"), min(most, len(surveyed))
    return np.sort(order[((np.arange(count) + 0.5) * len(order) / count).astype(int)])


def representative(curves: Curves, surveyed: pd.DataFrame, most: int = 2000) -> Curves:
    """Up to `most` curves in memory, spread from the lowest to the highest whatever their order."""
    if len(curves) > most:
        curves = curves[representative_rows(surveyed, most)]
    sample = copy.copy(curves)
    sample._values = points_of(curves)[0]
    return sample


def working_grid(curves: Curves) -> Array:
    """The curves' common grid, or an even one as fine as the finest curve."""
    if curves._times.ndim == 1:
        return curves._times
    return np.linspace(*curves.domain, int(np.clip(curves._times.shape[1], 101, 2000)))


def learn_smoother(
    sample: Curves, derivative: int, k: int | None = None, smoothing: float | None = None
) -> Smoother:
    """A smoother whose `derivative` is itself a smooth, freely curving spline."""
    values, times = points_of(sample)
    degree, order = 3 + derivative, 2 + derivative
    points = int(np.median((~np.isnan(values)).sum(axis=1)))
    if derivative and points <= order:
        raise DataError(f"Curves of {points} points are too short for derivative={derivative}.")
    size = int(np.clip(points, degree + 4, 200)) if k is None else k
    basis = Basis(
        "bspline", *sample.domain, whole_number(size, "k", degree + 1, limits.BASIS_SIZE), degree
    )
    if smoothing is None:
        return Smoother.learn(basis, order, values, times)
    if not isinstance(smoothing, int | float) or not 0 <= smoothing < np.inf:
        raise FormulaError(f"smoothing must be a number of at least 0, not {smoothing!r}.")
    return Smoother(basis, order, max(float(smoothing), 1e-10))


def _checked_ids(ids: Any, name: str | list[str]) -> pd.Index:
    ids = from_foreign(ids)
    if isinstance(ids, pd.DataFrame):
        return ids_of(ids, ids.columns.tolist())
    if not isinstance(ids, pd.Index):
        ids = pd.Index(list(map(tuple, ids)) if np.ndim(ids) == 2 else ids)
    if ids.nlevels > 1 and isinstance(name, str) and all(ids.names):
        return ids
    names = [name] if isinstance(name, str) else list(name)
    if len(names) != ids.nlevels:
        raise DataError(
            f"The ids have {ids.nlevels} parts. Name each, as in id_name=['id', 'visit']."
        )
    return ids.set_names(names)


def _checked_values(values: Any, fewest_points: int) -> Any:
    if hasattr(values, "dask") and np.isnan(values.shape).any():
        values = values[...].compute_chunk_sizes()
    if np.ma.isMaskedArray(values):
        values = np.ma.filled(values.astype(float), np.nan)
    if not hasattr(values, "dask"):
        try:
            values = np.asarray(values)
            if values.dtype.kind not in "fc":
                values = values.astype(float)
        except (TypeError, ValueError):
            raise DataError(
                "Curves need a table of numbers with the same count in each row. "
                "For curves with their own times use Curves.from_long."
            ) from None
    if values.dtype.kind == "c":
        raise DataError("Curves must be real, not complex numbers.")
    values = values[None] if values.ndim == 1 else values
    if values.ndim != 2 or values.shape[1] < fewest_points:
        raise DataError(f"Curves need a row each and two or more points, not shape {values.shape}.")
    return values


def _checked_grid(grid: Any, n_points: int) -> tuple[Array, str]:
    if grid is None:
        return np.linspace(0, 1, n_points), ""
    if np.ndim(grid) != 1 or len(grid) != n_points:
        raise DataError(f"The grid has shape {np.shape(grid)}, but curves have {n_points} points.")
    column = pd.Series(np.asarray(grid) if isinstance(grid, pd.Series | list) else grid)
    if column.isna().any():
        raise DataError("The grid has missing values.")
    times, unit = as_times(column, "grid")
    if len(np.unique(times)) < n_points:
        repeated = times[pd.Index(times).duplicated()][0]
        raise DataError(f"The grid has {repeated:g} twice. Curves.from_long averages repeats.")
    return times, unit
