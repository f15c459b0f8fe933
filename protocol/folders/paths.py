"""Which paths a manifest may hold.

In memory, a path is text with "/" between names, and a byte that is not UTF-8 is a lone surrogate.
"""

import re
import unicodedata
from collections.abc import Iterable, Sequence
from itertools import chain

from mergecast.protocol.errors import InputError, quoted

OWN_FOLDER = ".mergecast"

_LONGEST_NAME = 255
_LONGEST_PORTABLE, _DEEPEST_PORTABLE = 1024, 64
_LONGEST_PATH, _DEEPEST = 4095, 256
_TO_ESCAPE = re.compile("[%\udc80-\udcff]")
_MISSPELLED = re.compile("%(?!25|[89A-F][0-9A-F])|[\ud800-\udfff]")


def to_bytes(path: str) -> bytes:
    return path.encode(errors="surrogateescape")


def escaped(path: str) -> str:
    """As JSON can carry it: with `%XX` for "%" and for each byte that is not UTF-8."""
    if path.isascii() and "%" not in path:
        return path
    return _TO_ESCAPE.sub(lambda found: f"%{ord(found[0]) & 0xFF:02X}", path)


def unescaped(text: str) -> str:
    """Each name has one spelling, or two entries could be the same file."""
    if text.isascii() and "%" not in text:
        return text
    if not _MISSPELLED.search(text):
        # A codec reads millions of escapes ten times as fast as `urllib` does.
        literal = text.encode().replace(b"\\", b"\\\\").replace(b"%", b"\\x")
        raw = literal.decode("unicode_escape").encode("latin-1")
        stray_bytes = len(raw) - len(raw.decode(errors="ignore").encode())
        if text.count("%") == stray_bytes + raw.count(b"%"):
            return raw.decode(errors="surrogateescape")
    raise InputError(f"{quoted(text, 80)} is not escaped as a manifest requires")


def check_path(path: str) -> None:
    """Version 2 takes whatever a POSIX file system can hold."""
    _check(path, to_bytes(path), _LONGEST_PATH, _DEEPEST)


def check_portable_path(path: str) -> None:
    """Version 1 takes only what any file system can."""
    try:
        encoded = path.encode()
    except UnicodeEncodeError:
        raise InputError(f"the path {quoted(path)} is not valid Unicode") from None
    if re.match(r"[A-Za-z]:(/|$)", path):
        raise InputError(f"the path {quoted(path, 80)} is absolute")
    if "\\" in path:
        raise InputError(f"the path {quoted(path, 80)} holds a backslash")
    _check(path, encoded, _LONGEST_PORTABLE, _DEEPEST_PORTABLE)


def check_target(path: str, target: str) -> None:
    if not 1 <= len(to_bytes(target)) <= _LONGEST_PATH or "\0" in target:
        raise InputError(f"the link {quoted(path, 80)} has a target that no link can have")


def check_tree(
    folders: Sequence[str], others: Iterable[str], *, portable: bool, are_safe: bool = False
) -> None:
    """Each path is safe, is there once, and lies in a listed folder: never in a link."""
    seen: dict[str | bytes, str] = {}
    for path in chain(folders, others):
        if not are_safe:
            (check_portable_path if portable else check_path)(path)
        # As text, one emoji would make every character of a key take four bytes.
        if (key := folded(path).encode() if portable else path) in seen:
            where = ", at least on file systems that ignore case or Unicode form" * portable
            raise InputError(
                f"the paths {quoted(seen[key], 80)} and {quoted(path, 80)} collide{where}"
            )
        seen[key] = path
    known_folders = {"", *folders}
    for path in seen.values():
        if (parent := path.rpartition("/")[0]) not in known_folders:
            raise InputError(
                f"{quoted(path, 80)} lies in {quoted(parent)}, which is no listed folder"
            )


def folded(path: str) -> str:
    """The same for two paths that some file system would take for one."""
    if path.isascii():
        return path.lower()
    return unicodedata.normalize("NFD", unicodedata.normalize("NFD", path).casefold())


def _check(path: str, encoded: bytes, longest: int, deepest: int) -> None:
    """Only a short name is folded, since that takes quadratic time on a run of accents."""
    names = path.split("/")
    if path.startswith("/"):
        problem = "is absolute"
    elif {"", ".", ".."} & set(names):
        problem = "has an empty part, '.' or '..'"
    elif "\0" in path:
        problem = "holds a NUL"
    elif len(names[0]) <= len(OWN_FOLDER) and folded(names[0]) == OWN_FOLDER:
        problem = f"lies in {OWN_FOLDER}, which is kept for backups"
    elif len(encoded) > longest or len(names) > deepest:
        problem = f"is longer than {longest} bytes or deeper than {deepest} folders"
    elif max(map(len, encoded.split(b"/"))) > _LONGEST_NAME:
        problem = f"has a name of more than {_LONGEST_NAME} bytes"
    else:
        return
    raise InputError(f"the path {quoted(path, 80)} {problem}")
