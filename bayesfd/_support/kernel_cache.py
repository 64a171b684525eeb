"""Numba's cache of compiled code, made safe against a full disk and damaged files."""

import hashlib
import pickle
from contextlib import suppress
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile
from numba.core.serialize import dumps


class CheckedCache(FunctionCache):
    """Whatever cannot be loaded is compiled again, and whatever cannot be saved is still used."""

    def __init__(self, function: Any) -> None:
        super().__init__(function)
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)

    def load_overload(self, signature: Any, context: Any) -> Any:
        try:
            return super().load_overload(signature, context)
        except Exception:
            with suppress(OSError):
                self.flush()  # or a damaged index would stop every save
            return None

    def save_overload(self, signature: Any, result: Any) -> None:
        with suppress(Exception):  # the disk is full, or the index could not be mended
            super().save_overload(signature, result)


class _CheckedFiles(IndexDataCacheFile):
    """Numba would run machine code with zeroed blocks. And it writes the index before the code,
    so that after a full disk the index can name the code of an earlier source."""

    def save(self, key: Any, data: Any) -> None:
        code = dumps(data)
        super().save(key, (key, self._digest(code), code))

    def load(self, key: Any) -> Any:
        if (entry := super().load(key)) is None:
            return None
        saved_key, digest, code = entry
        if saved_key != key or digest != self._digest(code):
            return None
        return pickle.loads(code)  # noqa: S301  (as Numba does with its own files)

    def _digest(self, code: bytes) -> bytes:
        return hashlib.sha256(repr((self._version, self._source_stamp)).encode() + code).digest()
