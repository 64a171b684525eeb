"""Names and labels that PyMC, xarray and NetCDF all accept."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from bayesfd._support.arrays import Array


def plain_name(name: str) -> str:
    return re.sub(r"^(?=\W|$)|/|::|[\x00-\x1f]", "_", name).strip()


def distinct(labels: list[str]) -> list[str]:
    """A label that repeats gets a prime each time."""
    seen: Counter[str] = Counter()
    result = []
    for label in labels:
        result.append(label + "'" * seen[label])
        seen[label] += 1
    return result


def plain_labels(index: pd.Index) -> Array:
    """Numbers and plain dates as they are, and anything else as text."""
    if isinstance(index.dtype, np.dtype) and index.dtype.kind in "iufM":
        return index.to_numpy()
    is_multi = isinstance(index, pd.MultiIndex)
    return np.array([", ".join(map(str, x)) if is_multi else str(x) for x in index], dtype=str)


def row_coordinate(index: pd.Index) -> Array:
    """The rows' labels, or their positions if labels repeat: a coordinate must tell rows apart."""
    labels = plain_labels(index)
    return labels if pd.Index(labels).is_unique else np.arange(len(index))
