"""Importing large libraries on first use."""

import gc
import importlib
from types import ModuleType


def imported(name: str) -> ModuleType:
    """With the garbage collector paused: it would search the new objects many times in vain."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        return importlib.import_module(name)
    finally:
        if was_enabled:
            gc.enable()
