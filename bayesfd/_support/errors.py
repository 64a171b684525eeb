"""Errors and warnings, and the wording that they share."""

import difflib
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any


class DataError(ValueError):
    """The data or a file cannot be used as given. The message names the cause and the remedy.

    Examples
    --------
    >>> try:
    ...     bfd.Curves([[1, 2], [3]])
    ... except bfd.DataError as error:
    ...     advice = str(error)
    >>> "from_long" in advice
    True
    """


class NoModeError(DataError):
    """The likelihood is not finite where the search for the mode starts."""


class FormulaError(ValueError):
    """A formula, specification, name or option is wrong. The message says which.

    Examples
    --------
    >>> try:
    ...     bfd.Prior("HalfNormal", scale=2)
    ... except bfd.FormulaError as error:
    ...     print(error)
    HalfNormal takes sigma.
    """


class DataWarning(UserWarning):
    """The data were used, but something about them deserves a look.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="ignore", category=bfd.DataWarning):
    ...     curves = bfd.Curves.from_long({"id": [1, 1, 1], "t": [0, 1, 1], "value": [2, 3, 5]})
    >>> curves.values.tolist()  # the repeated time was averaged
    [[2.0, 4.0]]
    """


class FitWarning(UserWarning):
    """A fit, or a figure computed from it, should not be trusted as it stands.

    Examples
    --------
    >>> import warnings
    >>> z = np.arange(20.0)
    >>> with warnings.catch_warnings(action="ignore", category=bfd.FitWarning):
    ...     fit = bfd.FGAM("y ~ z", {"z": z, "y": 2 * z}).fit("map", draws=50, random_seed=1)
    >>> fit.diagnose(loo=False).ok  # z gives y exactly
    False
    """


def warn(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line rather than ours."""
    frame, level = sys._getframe(), 1
    ours = "bayesfd", "functools", "contextlib"
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(ours):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def listed(items: Iterable[object], most: int = 8) -> str:
    """The first few items, with a count of the rest."""
    items = list(items)
    shown = ", ".join(f"'{item}'" if isinstance(item, str) else str(item) for item in items[:most])
    return shown + (f" and {len(items) - most} more" if len(items) > most else "")


def suggestion(name: object, known: Iterable[object]) -> str:
    """A sentence that offers the nearest known name, or else lists them."""
    by_folded = {str(option).casefold(): str(option) for option in known}
    close = difflib.get_close_matches(str(name).casefold()[:200], by_folded, n=1)
    if close:
        return f"Did you mean '{by_folded[close[0]]}'?"
    return f"Choose from {listed(by_folded.values(), 14)}." if by_folded else "There are none."


def one_of(value: object, known: Iterable[str], what: str) -> str:
    """`value` if it is among `known`; otherwise an error that suggests the nearest."""
    known = list(known)
    if not isinstance(value, str) or value not in known:
        raise FormulaError(f"Unknown {what} {value!r}. {suggestion(value, known)}")
    return value


def whole_number(value: Any, what: str, low: int, high: int | None = None) -> int:
    """`value` as an int within its bounds; otherwise an error."""
    is_whole = isinstance(value, numbers.Integral) and not isinstance(value, bool)
    if not is_whole or value < low or (high is not None and value > high):
        bounds = f"of at least {low}" if high is None else f"from {low} to {high}"
        raise FormulaError(f"{what} must be a whole number {bounds}, not {value!r}.")
    return int(value)


def probability(value: object, what: str = "prob") -> float:
    """`value` as a float strictly between 0 and 1; otherwise an error."""
    if not isinstance(value, numbers.Real) or not 0 < float(value) < 1:
        raise FormulaError(f"{what} must lie between 0 and 1, such as 0.95, not {value!r}.")
    return float(value)
