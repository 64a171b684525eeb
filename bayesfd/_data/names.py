"""Matching names and labels the way people mean them."""

import re
import unicodedata
from collections.abc import Iterable
from functools import lru_cache
from itertools import pairwise
from typing import Any

import numpy as np

from bayesfd._support.errors import DataError, listed

_NUMBER = r"\d\d?:\d\d|-?\d+(?:[.,]\d+)?(?:e[-+]?\d+)?"
_UNIT = r"(?: ?(?:nm|cm-1|ms|hz|s|%))?"
_BARE = re.compile(rf"({_NUMBER}){_UNIT}")
_SUFFIX = re.compile(rf"[_.\-]?\[?({_NUMBER})\]?{_UNIT}")
_STEM = re.compile(r"(.*?[^\d_.\- ])[_.\- ]?-?\d+(?:[.,]\d+)?")


@lru_cache(maxsize=20_000, typed=True)
def folded(name: object) -> str:
    """A name without its letter case, stray spaces or choice of space or underscore."""
    return "_".join(unicodedata.normalize("NFKC", str(name)).casefold().split())


def _listed(names: Iterable[Any]) -> list[Any]:
    return names.tolist() if hasattr(names, "tolist") else list(names)  # quicker for an Index


def find_name(name: str, names: Iterable[Any]) -> Any | None:
    """The one of `names` that `name` means, if any."""
    names = _listed(names)
    matches = [name] * names.count(name)
    if not matches:
        wanted = folded(name)
        matches = [n for n in names if folded(n) == wanted]
    if len(matches) > 1:
        raise DataError(f"'{name}' could be any of the columns {listed(matches)}. Rename them.")
    return matches[0] if matches else None


def numbered_columns(stem: str | None, names: Iterable[Any]) -> tuple[list[Any], list[float]]:
    """The columns `stem`1, `stem`_2, … (bare numbers for no stem) and their numbers, rising."""
    prefix = "" if stem is None else folded(stem)
    found = []
    for name in _listed(names):
        text = folded(name)
        if text.startswith(prefix):
            match = (_SUFFIX if prefix else _BARE).fullmatch(text[len(prefix) :].replace("_n", "n"))
            if match:
                number, _, minutes = match[1].replace(",", ".").partition(":")
                found.append((float(number) + int(minutes or 0) / 60, name))
    found.sort(key=lambda pair: pair[0])
    for (number, first), (following, second) in pairwise(found):
        if number == following:
            raise DataError(
                f"The columns '{first}' and '{second}' both stand for t = {number:g}. "
                "Remove or rename one."
            )
    return [name for _, name in found], [number for number, _ in found]


def offered_names(names: Iterable[Any]) -> list[str]:
    """Names to suggest: runs of numbered columns count once, by their stem."""
    by_stem: dict[str, list[str]] = {}
    for name in map(str, names):
        if not _BARE.fullmatch(name):
            match = _STEM.fullmatch(name)
            by_stem.setdefault(match[1] if match else name, []).append(name)
    offered = []
    for stem, members in by_stem.items():
        offered += ([stem] if len(members) > 1 else []) + (members if len(members) < 10 else [])
    return offered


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
