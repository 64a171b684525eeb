"""Compiling with Numba, whose cache is a convenience and never a requirement."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba

_Kernel = Callable[..., Any]
_OPTIONS = {"nogil": True, "fastmath": {"reassoc", "contract"}, "error_model": "numpy"}


def compiled(signature: str) -> Callable[[_Kernel], _Kernel]:
    def compile_it(function: _Kernel) -> _Kernel:
        with suppress(Exception):
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        with suppress(Exception):  # the cache may be damaged: empty it, and write it anew
            numba.njit(cache=True)(function)._cache.flush()
            return numba.njit(signature, cache=True, **_OPTIONS)(function)
        return numba.njit(signature, **_OPTIONS)(function)

    return compile_it
