"""Writing files whole or not at all, and reading text however it was saved."""

import codecs
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from bayesfd._support.errors import DataError

PathLike = str | os.PathLike[str]

_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A scratch path that takes the place of `path` only if the block finishes."""
    target = Path(path).expanduser()
    if not target.parent.is_dir():
        raise DataError(f"Cannot write {target}: the folder {target.parent} does not exist.")
    if target.is_dir():
        raise DataError(f"Cannot write {target}: it is a folder. Give a file name.")
    target = target.resolve()
    scratch = target.with_name(f".{target.name}.{secrets.token_hex(4)}.partial")
    try:
        yield scratch
        with scratch.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(scratch, target)
    finally:
        scratch.unlink(missing_ok=True)


def existing(path: PathLike) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise DataError(f"The path of a file is needed, not {type(path).__name__}.")
    file = Path(path).expanduser()
    if not file.is_file():
        raise DataError(f"{file} is a folder, not a file." if file.is_dir() else f"No file {file}.")
    return file


def decode(raw: bytes, name: str, encoding: str | None = None) -> tuple[str, str | None]:
    """The text, and a note if its encoding had to be assumed."""
    marked = next((codec for mark, codec in _BYTE_ORDER_MARKS if raw.startswith(mark)), None)
    codec = encoding or marked or _unmarked_utf16(raw)
    try:
        return raw.decode(codec or "utf-8").lstrip("\ufeff"), None
    except LookupError:
        raise DataError(f"Unknown encoding {encoding!r}.") from None
    except UnicodeError as error:
        if codec:
            raise DataError(f"{name} is not valid {codec} text: {error}.") from None
        start = getattr(error, "start", 0)
    line = raw.count(b"\n", 0, start) + 1
    accented = sum(letter > "\x7f" for letter in raw.decode(errors="ignore"))
    if accented >= raw.decode(errors="replace").count("\ufffd"):
        raise DataError(
            f"{name} is UTF-8 but for a stray byte on line {line}. Retype the text there."
        )
    # Legacy code pages differ only in their letters, so numbers cannot be misread.
    text = raw.decode("cp1252", errors="surrogateescape")
    text = text.translate({0xDC00 + byte: byte for byte in range(0x80, 0xA0)})
    sample = text[max(0, start - 10) : start + 10].strip()
    return text, (
        f"{name} is not UTF-8, so it was read as Windows-1252. If {sample!r} (line {line}) looks "
        "wrong, name its code page, such as encoding='cp1251'."
    )


def _unmarked_utf16(raw: bytes) -> str | None:
    head = raw[:2000]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) <= len(head) // 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"
