"""`manifest`."""

import errno
import os
import stat
import sys
from pathlib import Path
from typing import Annotated

import typer

from mergecast.agents import describe
from mergecast.cli.narration import Narrator
from mergecast.cli.options import FollowLinks, Json, option
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.manifests import read_manifest
from mergecast.file_readers.text import blaming
from mergecast.protocol import InputError
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.quantities import byte_count
from mergecast.protocol.wording import amount, counted


def manifest(
    folder: Annotated[
        Path, typer.Argument(metavar="DIR", help="A whole, correct copy, or one file.")
    ],
    output: Annotated[
        Path, option("--output", "Where to write it, or - for stdout.", "FILE", "-o")
    ],
    version: Annotated[
        int,
        option(
            "--manifest-version",
            "2 keeps links, modes, times and any name. Every release reads 1.",
            "N",
        ),
    ] = 1,
    piece_size: Annotated[
        str | None,
        option(
            "--piece-size",
            "Version 1: 64KiB, up to 1MiB. Version 2: fitted to the folder, up to 8MiB.",
            "SIZE",
        ),
    ] = None,
    exclude: Annotated[
        list[str] | None,
        option("--exclude", "Leave out paths, as in .gitignore. Repeatable.", "PATTERN"),
    ] = None,
    follow_links: FollowLinks = False,
    as_json: Json = False,
) -> None:
    """Describe a folder: its files, and the hash of each piece."""
    terminal, piped = Terminal(as_json), _is_stdout(output)
    if piped and as_json:
        raise InputError("--json and the manifest cannot both go to standard output")
    if piped:
        terminal.console.file = sys.stderr
    else:
        with blaming(str(output)):
            _check_target(output)
    with Narrator(terminal) as narrator:
        described = describe(
            folder,
            version=version,
            piece_size=None if piece_size is None else byte_count(piece_size),
            exclude=exclude or (),
            follow_links=follow_links,
            leave_out=[output],
            on_event=narrator,
        )
    if piped:
        sys.stdout.buffer.write(described.to_bytes())
        sys.stdout.buffer.flush()
    else:
        with blaming(str(output)):
            write_whole(output, described.to_bytes())
    files, pieces = len(described.files), Layout(described).piece_count
    if as_json:
        terminal.result(
            {"digest": described.digest, "files": files, "bytes": described.size, "pieces": pieces}
        )
    else:
        terminal.say(
            f"{counted(files, 'file')}, {amount(described.size)}, {counted(pieces, 'piece')}"
        )
        terminal.say(f"digest  {described.digest}", "bold")


def _is_stdout(path: Path) -> bool:
    return str(path) in ("-", "/dev/stdout")


def _check_target(path: Path) -> None:
    """Hashing can take hours, so a slip in the path should show before it."""
    try:
        status = path.stat()
    except FileNotFoundError:
        path.parent.stat()
        return
    if stat.S_ISDIR(status.st_mode):
        raise IsADirectoryError(errno.EISDIR, os.strerror(errno.EISDIR))
    if stat.S_ISREG(status.st_mode) and status.st_size:
        try:
            read_manifest(str(path))
        except InputError:
            raise InputError("it exists and is no manifest, so it is not overwritten") from None


def write_whole(path: Path, content: bytes) -> None:
    """A failure leaves an earlier file as it was."""
    if path.exists() and not path.is_file():  # such as /dev/null
        path.write_bytes(content)
        return
    target = path.resolve()
    draft = target.with_name(f".{target.name[:200]}.{os.getpid()}")
    try:
        draft.write_bytes(content)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
