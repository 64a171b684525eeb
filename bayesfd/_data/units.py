"""A row of units under a table's header, told from cells that hold numbers or nothing."""

from __future__ import annotations

import datetime
import numbers
import re
from typing import Any

import pandas as pd

from bayesfd._support.errors import DataError, listed

MISSING = set("na n/a n.a. nan -nan null <na> #n/a #na #null! \\n nat".split(" ")) | {""}
# Missing only among numbers: elsewhere they may be levels, as "none" is of a treatment.
MISSING_NUMBER = set(". - -- – — ? none missing nd n.d. #div/0! #value! #num! #ref!".split(" "))
# The first rows, which show what each column holds.
HEAD_ROWS = 12

_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")
_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+.*|\d+:\d\d.*")
_UNIT = re.compile(r"[(\[].*[)\]]|(1/|x?10\^-?\d+)?[^\d]{1,40}([\d.]{1,4}[^\d]{0,8}){0,2}")
_MOST_UNIT_ROWS = 2  # loggers write the units, and then how each value was sampled


def is_number(cell: Any) -> bool:
    return isinstance(cell, numbers.Real) or bool(isinstance(cell, str) and _NUMBER.fullmatch(cell))


def _is_measured(cell: Any) -> bool:
    is_time = isinstance(cell, datetime.date | datetime.time) or _TIME.fullmatch(str(cell))
    return is_number(cell) or bool(is_time)


def _is_blank(cell: Any) -> bool:
    return str(cell).casefold() in MISSING or str(cell).casefold() in MISSING_NUMBER


def _holds_units(cells: list[Any], below: list[list[Any]]) -> bool:
    """Words such as kg or (cm) over columns of numbers, and no number but the unit 1."""
    ones = sum(cell in ("1", 1) for cell in cells[1:])  # in the first column it is an id
    if sum(map(_is_measured, cells)) > ones:
        return False
    measured, units, is_thinner = 0, [], False
    for j, cell in enumerate(cells):
        column = [row[j] for row in below if j < len(row) and not _is_blank(row[j])]
        is_thinner |= _is_blank(cell) and len(column) == len(below)
        # In a long table the ids repeat, and the word above them is none of them.
        is_thinner |= bool(ones) and not j and cell not in column and len(set(column)) < len(column)
        if sum(map(_is_measured, column)) > len(column) / 2:
            measured += 1
            # A word that comes again below, such as <LOD, is a value.
            if not _is_blank(cell) and _UNIT.fullmatch(str(cell)) and cell not in column:
                units.append(str(cell))
    if ones:
        return is_thinner and len(units) >= ones
    # One word over the only column of numbers may be a typing slip.
    return bool(units) and (measured > 1 or is_thinner or units[0][0] in "([")


def count_unit_rows(head: list[list[Any]]) -> int:
    """How many of the first rows under a header give units. An empty cell is ''."""
    count = 0
    while count < min(_MOST_UNIT_ROWS, len(head) - 2) and _holds_units(
        head[count], head[count + 1 : HEAD_ROWS]
    ):
        count += 1
    return count


def _units_of(frame: pd.DataFrame) -> tuple[int, str]:
    """The number of rows of units in a frame that another library read, and words to name them."""
    if not any(dtype.kind in "OU" for dtype in set(frame.dtypes)):
        return 0, ""
    cells = frame.iloc[:HEAD_ROWS].to_numpy(dtype=object, copy=True)
    cells[pd.isna(cells)] = ""
    head = [[x.strip() if isinstance(x, str) else x for x in row] for row in cells.tolist()]
    if not all(pd.api.types.is_scalar(cell) for row in head[:1] for cell in row):
        return 0, ""
    if not (count := count_unit_rows(head)):
        return 0, ""
    units = listed(dict.fromkeys(cell for cell in head[0] if not _is_blank(cell)), 4)
    rows = "The first row holds" if count == 1 else f"The first {count} rows hold"
    return count, f"{rows} units ({units}), not data"


def refuse_units(frame: pd.DataFrame) -> None:
    """Where leaving a row out could pair the others wrongly."""
    count, text = _units_of(frame)
    if count:
        raise DataError(f"{text}. Use frame[{count}:], or read the file with bfd.read_table.")


def without_units(frame: pd.DataFrame) -> tuple[pd.DataFrame, str | None]:
    """The rows of data, with numbers where only the units made them text; and a note of that."""
    count, text = _units_of(frame)
    if not count:
        return frame, None
    data = frame.iloc[count:].copy()
    for j, dtype in enumerate(frame.dtypes):
        if dtype.kind in "OU" and frame.iloc[:count, j].notna().any():
            data.isetitem(j, _retyped(data.iloc[:, j].astype(object)))
    return data, f"{text}: left out."


def _retyped(cells: pd.Series) -> pd.Series:
    parsed, distinct = pd.to_numeric(cells, errors="coerce"), cells.dropna().drop_duplicates()
    # Ids such as 007, or 1.1 beside 1.10, stay text.
    is_exact = (
        parsed.count() == cells.count()
        and parsed.nunique() == len(distinct)
        and not distinct.astype(str).str.match(r"\s*0\d").any()
    )
    return parsed if is_exact else cells.infer_objects()
