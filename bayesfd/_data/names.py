"""Matching names and labels the way people mean them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from typing import Any

import numpy as np

from bayesfd._support.errors import DataError, listed


@lru_cache(maxsize=20_000, typed=True)
def folded(name: object) -> str:
    """A name without its letter case, stray spaces or choice of space or underscore."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def as_list(names: Iterable[Any]) -> list[Any]:
    return names.tolist() if hasattr(names, "tolist") else list(names)  # quicker for an Index


def find_name(name: str, names: Iterable[Any]) -> Any | None:
    """The one of `names` that `name` means, if any."""
    names = as_list(names)
    matches = [name] * names.count(name)
    if not matches:
        wanted = folded(name)
        matches = [n for n in names if folded(n) == wanted]
    if len(matches) > 1:
        raise DataError(f"'{name}' could be any of the columns {listed(matches)}. Rename them.")
    return matches[0] if matches else None


def label(value: object) -> str:
    """A level or id as text, the same whether it came as 7, 7.0 or '7'."""
    if isinstance(value, float | np.floating) and float(value).is_integer():
        return str(int(value))
    return unicodedata.normalize("NFC", str(value).strip())


def label_order(text: str) -> tuple[int, float, str]:
    """A sort key that puts numbers in numeric order, before words."""
    if re.fullmatch(r"-?\d+(\.\d+)?", text):
        return 0, float(text), text
    return 1, 0.0, text.casefold() + "\0" + text
