"""Getting a listed path ready: its folders are there and private, and nothing is in its place."""

import errno
import os
import stat
from contextlib import suppress
from functools import partial

from mergecast.agents.disk.backups import Backups
from mergecast.agents.disk.holdings import Holdings
from mergecast.agents.disk.problems import insist
from mergecast.agents.disk.rescuing import Rescuer
from mergecast.agents.disk.tree import InTheWayError, way_to
from mergecast.agents.disk.unlisted import Unlisted
from mergecast.protocol.errors import quoted
from mergecast.protocol.folders.manifest import ManifestV2

_OTHERS_LOOK_INSIDE = 0o055


class Way:
    """Without `unlisted`, nothing is moved aside."""

    def __init__(self, holdings: Holdings, backups: Backups, unlisted: Unlisted | None) -> None:
        self._holdings, self._tree, self._backups = holdings, holdings.tree, backups
        self._unlisted = unlisted
        self.rescuer = Rescuer(holdings)
        self._exposed: set[str] = set()
        self.found: dict[str, os.stat_result] = {}
        """Each folder as it was, before our work in it moved its time."""

    def close_private_folders(self) -> None:
        """Before anything is put into them. Those that we make start out private."""
        manifest = self._holdings.manifest
        if isinstance(manifest, ManifestV2):
            modes = {"": manifest.top.mode} | {each.path: each.mode for each in manifest.folders}
            for path, mode in modes.items():
                with suppress(OSError):  # The folder is named when it is finished.
                    insist(self._tree, path, partial(self._close, path, mode))

    def check_private(self, path: str) -> None:
        for folder in self._exposed.intersection(way_to(path)) if self._exposed else ():
            raise OSError(errno.EPERM, f"{quoted(folder or '.', 80)} cannot be made private")

    def make_folder(self, path: str) -> int:
        """Its descriptor, as `Tree.folder` gives it."""
        with suppress(FileNotFoundError, InTheWayError):
            return self._tree.folder(path)
        if not self.clear(path, stat.S_IFDIR):
            self._backups.note_created(path)
            parent, name = self._tree.parent_and_name(path)
            with suppress(FileExistsError):
                os.mkdir(
                    name, 0o700 if self._holdings.manifest.version > 1 else 0o777, dir_fd=parent
                )
        return self._tree.folder(path)

    def clear(self, path: str, kind: int) -> os.stat_result | None:
        """The status of what is at the path, which is then of this kind, or else None."""
        with suppress(InTheWayError):
            self._holdings.collisions.check(path)
        self.make_folder(path.rpartition("/")[0])
        status = self._tree.look_at(path)
        if status and stat.S_IFMT(status.st_mode) != kind:
            self.displace(path, status, kind)
            return None
        return status

    def displace(self, path: str, status: os.stat_result, kind: int) -> None:
        """Move aside what is in a listed place, if there are backups and it is not spared."""

        def fail(_: str, error: OSError) -> None:
            raise error

        if not (unlisted := self._unlisted):
            raise InTheWayError.of(path, kind)
        inside = unlisted.walk(fail, path) if stat.S_ISDIR(status.st_mode) else ()
        if unlisted.is_excluded(path, status) or any(each.is_spared for each in inside):
            raise OSError(errno.EEXIST, "something that is excluded or mounted is in the way")
        self.move_aside(path)

    def move_aside(self, path: str) -> None:
        holdings, tree = self._holdings, self._tree
        self.rescuer.rescue_from(path)
        if (status := tree.look_at(path)) and stat.S_ISDIR(status.st_mode):
            for inside in [each for each in holdings.strays if each.startswith(f"{path}/")]:
                self.rescuer.rescue_from(inside)
        self._backups.move_aside(path)
        holdings.let_go()
        holdings.problems.forget(path)

    def _close(self, path: str, mode: int) -> None:
        self._holdings.collisions.check(path)
        descriptor = self._tree.folder(path)
        self.found[path] = status = os.fstat(descriptor)
        if excess := status.st_mode & ~mode & _OTHERS_LOOK_INSIDE:
            self._exposed.add(path)
            self._backups.note_metadata(path, status)
            os.fchmod(self._tree.folder(path), stat.S_IMODE(status.st_mode) & ~excess)
            self._exposed.remove(path)
