"""From a path to text, and from text to JSON. Every reader starts here."""

import codecs
import json
import re
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from mergecast.protocol import InputError
from mergecast.protocol.errors import quoted

MAX_FILE_BYTES = 128 * 1024 * 1024

_STRIDE = 1024 * 1024
_MARKS = (  # UTF-32's marks begin with UTF-16's, so they come first
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_PACKED_FILES = (b"PK\x03\x04", b"\xd0\xcf\x11\xe0", b"\x1f\x8b")
# Western words have an accent here and there. Other scripts fill whole words with high bytes.
_OTHER_SCRIPT = re.compile(rb"[\x80-\x9f\xa1-\xff]{4}|[\xc0-\xff]{3}")
_NAME_THE_ENCODING = "save it as UTF-8, or name its encoding with --encoding"


@contextmanager
def blaming(path: str) -> Iterator[None]:
    """Put the file's name in front of any complaint about it."""
    name = "standard input" if path == "-" else path
    try:
        yield
    except InputError as error:
        raise InputError(f"{name}: {error}") from None
    except OSError as error:
        raise InputError(f"{name}: {error.strerror or error}") from None


def read_text(path: str) -> str:
    """Unicode only: a wrong guess at a code page would change a manifest's file names."""
    data = _read_bytes(path)
    return _decoded(data, _unicode_form(data) or "utf-8", "save it as UTF-8")


def read_as_utf8(path: str, limit: int) -> bytes:
    """As `read_text`, but never whole as text, which can take four times the memory.

    What is longer than `limit` may be cut short, though not to `limit` or less.
    """
    data = _read_bytes(path)
    form = _unicode_form(data)
    if not form and data.isascii() and data and not data.isspace():
        return data
    parts, length, is_blank = [], 0, True
    for text in _decoded_in_parts(data, form or "utf-8"):
        parts.append((text if length else text.lstrip("\ufeff")).encode())
        is_blank = is_blank and not text.lstrip("\ufeff").strip()
        if (length := length + len(parts[-1])) > limit:
            break
    if is_blank and length <= limit:
        raise InputError("the file is empty")
    return b"".join(parts)


def read_legacy_text(path: str, encoding: str | None) -> str:
    """Unicode, the given `encoding`, or the Windows-1252 that spreadsheets save."""
    data = _read_bytes(path)
    if data.startswith(_PACKED_FILES):
        raise InputError("this is a workbook or an archive, not text; save it as CSV")
    marked = data.startswith(tuple(mark for mark, _ in _MARKS))
    form = _unicode_form(data)
    if encoding and not marked:
        form = encoding
    text = _decoded(data, form or _unmarked_encoding(data), _NAME_THE_ENCODING)
    if "\0" in text:
        raise InputError(f"this is not text; {_NAME_THE_ENCODING}")
    return text


def parse_json(text: str) -> object:
    try:
        return json.loads(text, object_pairs_hook=_without_repeats)
    except InputError:
        raise
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None
    except ValueError:
        raise InputError("the JSON holds a number that is too long") from None


def _read_bytes(path: str) -> bytes:
    if path == "-":
        if sys.stdin is None:
            raise InputError("it is closed")
        data = sys.stdin.buffer.read(MAX_FILE_BYTES + 1)
    else:
        with Path(path).open("rb") as file:
            data = file.read(MAX_FILE_BYTES + 1)
    if len(data) > MAX_FILE_BYTES:
        raise InputError(f"the file is over the limit of {MAX_FILE_BYTES >> 20} MiB")
    return data


def _decoded(data: bytes, encoding: str, advice: str) -> str:
    try:
        text = data.decode(encoding).lstrip("\ufeff")
    except UnicodeDecodeError as error:
        raise _not_text(data, error.start, encoding, advice) from None
    except (LookupError, ValueError):
        raise InputError(f"--encoding: {quoted(encoding)} is not a text encoding") from None
    if not text.strip():
        raise InputError("the file is empty")
    return text


def _decoded_in_parts(data: bytes, encoding: str) -> Iterator[str]:
    decoder = codecs.getincrementaldecoder(encoding)()
    for start in range(0, len(data), _STRIDE):
        stop = min(start + _STRIDE, len(data))
        try:
            yield decoder.decode(data[start:stop], final=stop == len(data))
        except UnicodeDecodeError as error:
            at = stop - len(error.object) + error.start
            raise _not_text(data, at, encoding, "save it as UTF-8") from None


def _not_text(data: bytes, at: int, encoding: str, advice: str) -> InputError:
    line = data.count(b"\n", 0, at) + 1
    return InputError(f"line {line} is not {encoding.upper()} text; {advice}")


def _unmarked_encoding(data: bytes) -> str:
    """Windows-1252 for what is not UTF-8, if it reads as a Western language and is not a mix."""
    try:
        data.decode()
    except UnicodeDecodeError:
        if data.decode(errors="ignore").isascii() and not _OTHER_SCRIPT.search(data):
            return "windows-1252"
    return "utf-8"


def _unicode_form(data: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return encoding
    start = data[:256]
    if start.count(0) > len(start) // 4:  # UTF-16 without a mark: ASCII has a zero in each pair
        return "utf-16-be" if start[::2].count(0) > start[1::2].count(0) else "utf-16-le"
    return None


def _without_repeats(pairs: list[tuple[str, object]]) -> dict[str, object]:
    """JSON parsers silently keep the last of two equal keys, which would lose a client."""
    fields = dict(pairs)
    if len(fields) < len(pairs):
        ((repeated, _),) = Counter(key for key, _ in pairs).most_common(1)
        raise InputError(f"{quoted(repeated)} appears twice")
    return fields
