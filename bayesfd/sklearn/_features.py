"""scikit-learn's X, checked by its rules, as a frame."""

from __future__ import annotations

from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from sklearn.base import BaseEstimator
from sklearn.utils.validation import check_is_fitted, validate_data

from bayesfd._data.curves import Curves
from bayesfd._data.dtypes import from_foreign
from bayesfd._data.frames import frame_numbers
from bayesfd._data.units import refuse_units
from bayesfd._families.response import FEWEST_ROWS
from bayesfd._support.errors import DataError
from bayesfd._support.types import Frame

Features: TypeAlias = ArrayLike | pd.DataFrame | Frame


def training_frame(estimator: BaseEstimator, X: Features) -> pd.DataFrame:
    frame = _checked(estimator, X, reset=True)
    estimator._columns = frame.columns
    return frame


def new_frame(estimator: BaseEstimator, X: Features) -> pd.DataFrame:
    """Under the training headers, so that an array may follow a frame, or a frame an array."""
    check_is_fitted(estimator)
    frame = _checked(estimator, X, reset=False)
    given, trained = frame.columns, estimator._columns
    # scikit-learn compares only headers that are text, but numbers are times.
    if not (_is_positional(given) or _is_positional(trained) or given.equals(trained)):
        raise DataError("X must have the columns that it had in fit, in the same order.")
    return frame.set_axis(trained, axis=1)


def curves_of(frame: pd.DataFrame, grid: ArrayLike | None) -> Curves:
    """Without the rows' labels: scikit-learn pairs by position."""
    if grid is None:
        return Curves(frame.reset_index(drop=True))
    return Curves(frame_numbers(frame), grid)


def _is_positional(columns: pd.Index) -> bool:
    return columns.equals(pd.RangeIndex(len(columns)))


def _checked(estimator: BaseEstimator, X: Any, reset: bool) -> pd.DataFrame:
    if isinstance(X, Curves):
        raise DataError(
            "X must be an array or a DataFrame. For Curves, pass curves.values, and give the "
            "estimator grid=curves.grid."
        )
    X = from_foreign(X)
    if isinstance(X, pd.DataFrame):  # whose covariates need not be numbers
        refuse_units(X)
        return validate_data(estimator, X, reset=reset, skip_check_array=True)
    least = {"ensure_min_samples": FEWEST_ROWS, "ensure_min_features": 2} if reset else {}
    return pd.DataFrame(
        validate_data(
            estimator, X, reset=reset, dtype=np.float64, ensure_all_finite="allow-nan", **least
        )
    )
