"""What a file system can store. Its name does not tell, least of all under FUSE, so we try."""

import errno
import stat
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

from mergecast.agents.disk.fs.copying import read_own, scratch_path, write_own
from mergecast.agents.disk.fs.file import stored_bytes
from mergecast.agents.disk.fs.filesystem import FileSystem
from mergecast.agents.disk.fs.names import parent_of, way_to
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.paths import OWN_FOLDER

_RECORD, _FIRST_LINE = f"{OWN_FOLDER}/lacks-v1", b"mergecast lacks 1\n"
_REFUSALS = errno.EPERM, errno.ENOSYS, errno.ENOTSUP, errno.EOPNOTSUPP, errno.EINVAL
_BAD_NAME = errno.EINVAL, errno.ENOENT, errno.EILSEQ  # FUSE drivers differ.
_ODD_MODE, _HOLE = 0o641, 256 * 1024
_MOST_CHARACTERS_TRIED = 16


class Abilities(NamedTuple):
    modes: bool = True
    links: bool = True
    holes: bool = True
    reflinks: bool = False


class AbilityTests:
    """Tries each file system when it is first asked about, so a whole folder is never touched.

    While nothing may be written, it goes by what the last repair found at the top.
    """

    def __init__(self, fs: FileSystem) -> None:
        self._fs = fs
        self._by_device: dict[int, Abilities] = {}
        self._by_folder: dict[str, Abilities] = {}

    @property
    def has_found_no_modes(self) -> bool:
        return not all(each.modes for each in self._by_device.values())

    def at(self, folder: str) -> Abilities:
        """For the folder, or the nearest above it that exists."""
        if not self._fs.may_write and not self._by_device:
            lacks = read_own(self._fs, _RECORD, 100).removeprefix(_FIRST_LINE).split()
            return Abilities(b"modes" not in lacks, b"links" not in lacks)
        if folder not in self._by_folder:
            self._by_folder[folder] = self._of_device(folder)
        return self._by_folder[folder]

    @contextmanager
    def naming(self, path: str) -> Iterator[None]:
        """For making a thing. If its name is at fault, the error says which character."""
        try:
            yield
        except OSError as error:
            if error.errno in _BAD_NAME and (char := self._refused_character(path)):
                cause = f"this file system does not allow {quoted(char)} in a name"
                raise OSError(errno.EINVAL, cause) from None
            raise

    def _refused_character(self, path: str) -> str | None:
        odd = [char for char in path.rpartition("/")[2] if not (char.isascii() and char.isalnum())]
        with suppress(OSError), scratch_path(self._fs, parent_of(path)) as scratch:
            for char in ["x", *dict.fromkeys(odd)][: _MOST_CHARACTERS_TRIED + 1]:
                try:
                    self._fs.create(f"{scratch}{char}x").close()
                except OSError:
                    return None if char == "x" else char  # If no name will do, none is to blame.
                self._fs.remove(f"{scratch}{char}x")
        return None

    def _of_device(self, folder: str) -> Abilities:
        with suppress(OSError):  # Where nothing can be tried, nothing can be written either.
            for each in (folder, *reversed(way_to(folder))):
                if status := self._fs.folder_status(each):
                    if status.st_dev not in self._by_device and self._fs.may_write:
                        self._by_device[status.st_dev] = self._try(each)
                    return self._by_device.get(status.st_dev, Abilities())
        return Abilities()

    def _try(self, folder: str) -> Abilities:
        fs = self._fs
        with scratch_path(fs, folder) as scratch:
            links = _works(partial(fs.make_link, scratch, "nowhere"))
            fs.remove(scratch)
            with fs.create(scratch) as first:
                fs.remove(second_path := f"{scratch}.2")
                with fs.create(second_path) as second:
                    reflinks = second.share_blocks_of(first)
                fs.remove(second_path)
                modes = _works(partial(first.set_mode, _ODD_MODE))
                modes &= stat.S_IMODE(first.status().st_mode) == _ODD_MODE
                with suppress(OSError):
                    first.truncate(_HOLE)
                holes = stored_bytes(first.status()) < first.status().st_size
        if parent_of(scratch) == OWN_FOLDER:
            lacks = (b"" if modes else b"modes\n") + (b"" if links else b"links\n")
            if lacks:
                write_own(fs, _RECORD, _FIRST_LINE + lacks)
            else:
                fs.remove(_RECORD)
        return Abilities(modes, links, holes, reflinks)


def _works(call: Callable[[], None]) -> bool:
    try:
        call()
    except OSError as error:
        if error.errno not in _REFUSALS:
            raise
        return False
    return True
