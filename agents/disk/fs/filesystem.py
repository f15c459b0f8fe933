"""One folder on a disk, and never anything outside it.

Each step of a path is opened relative to the one before, without following links. So a link, even
one that appears while we work, cannot lead anywhere else.
"""

import errno
import os
import stat
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import NamedTuple, Self, TypeVar

from mergecast.agents.disk.fs import system
from mergecast.agents.disk.fs.file import File, Status, is_owned
from mergecast.agents.disk.fs.names import from_native, is_own, parent_of, to_native, way_to
from mergecast.protocol import InputError

_Result = TypeVar("_Result")

_FOLDERS_KEPT_OPEN = 16
_FLUSHED_ONE_BY_ONE = 200
_KINDS = {stat.S_IFDIR: "a folder", stat.S_IFREG: "a regular file", stat.S_IFLNK: "the listed link"}
_WRONG_KIND = errno.ELOOP, errno.ENOTDIR, errno.EISDIR, errno.ENXIO, errno.EMLINK
_OWNER_NEEDS = {stat.S_IFDIR: 0o700, stat.S_IFREG: 0o600}
# Without O_NONBLOCK, a named pipe in a file's place would hang us.
_WARILY = sum(getattr(os, name, 0) for name in ("O_NONBLOCK", "O_BINARY"))
_NO_LINK = getattr(os, "O_NOFOLLOW", 0)


def require_posix() -> None:
    if os.name != "posix":
        raise InputError("sharing and repairing folders needs Linux, macOS or another POSIX system")


class ObstacleError(OSError):
    """Its `filename` is the path of a thing of the wrong kind, which may lie on the way."""

    def __init__(self, path: str, kind: int) -> None:
        self.cause = f"is a link or something else that is not {_KINDS[kind]}"
        super().__init__(errno.EINVAL, f"{path} {self.cause}", path)


class Capacity(NamedTuple):
    free: int
    block: int
    inodes: int | None


class FileSystem:
    """For one thread at a time."""

    follows_links = False

    def __init__(self, location: Path, root: int | None) -> None:
        self.location = location
        self.may_write = False
        """Without this, an attempt to change anything is a bug. With it, what the user owns and
        has denied themselves is unlocked for the moment of each call."""
        self._root = root
        self._folders: dict[str, int] = {}

    @classmethod
    @contextmanager
    def at(cls, location: Path, *, claim: bool = False) -> Iterator[Self]:
        """To `claim` a folder is to create it if need be, and to lock it against a second agent."""
        if os.name != "posix" and not claim:  # It can be read there, by whole paths.
            yield cls(location, None)
            return
        require_posix()
        try:
            if claim:
                _make_durably(location)
            root = os.open(location, os.O_RDONLY | os.O_DIRECTORY)
        except OSError as error:
            raise InputError(f"cannot use the folder {location}: {error.strerror}") from None
        self = cls(location, root)
        try:
            if claim and not system.try_to_lock(root):
                raise InputError(f"another agent is at work in {location}")
            yield self
        finally:
            self.refresh()
            os.close(root)

    def refresh(self) -> None:
        """Forget the open folders, which may since have been moved, even out of the tree."""
        while self._folders:
            os.close(self._folders.popitem()[1])

    # Looking

    def is_in_place(self) -> bool:
        with suppress(OSError):
            return os.path.samestat(self.location.stat(), os.fstat(self._folder("")))
        return False

    def status(self, path: str) -> Status | None:
        """Of a thing of any kind. None if nothing is there, or a folder on the way is none."""
        try:
            return self._unlocking(lambda: self._status(path), parent_of(path))
        except (FileNotFoundError, ObstacleError):
            return None

    def folder_status(self, path: str) -> Status | None:
        status = self.status(path)
        return status if status and stat.S_ISDIR(status.st_mode) else None

    def names_in(self, folder: str) -> list[str]:
        def names() -> list[str]:
            if self._root is None:
                return os.listdir(self._at(folder)[1])  # noqa: PTH208
            # Through a descriptor that was opened earlier, Btrfs would not show newer names.
            with _closing(self._open(folder, os.O_RDONLY | os.O_DIRECTORY)) as descriptor:
                return os.listdir(descriptor)  # noqa: PTH208

        return sorted(map(from_native, self._unlocking(names, folder)))

    def names_in_any(self, path: str) -> list[str]:
        """There are none unless the path is a folder."""
        return self.names_in(path) if self.folder_status(path) else []

    def target(self, link: str) -> str:
        return from_native(self._on(link, os.readlink))

    def leads_into(self, path: str, things: Iterable[Path]) -> bool:
        """Whether links take it into some run's state, or to one of these real paths."""
        return False

    def is_mount(self, path: str, status: Status) -> bool:
        def differs() -> bool:
            parent, name = self._at(path)
            assert parent is not None
            if stat.S_ISDIR(status.st_mode) and status.st_dev != os.fstat(parent).st_dev:
                return True
            return system.mount_id(parent, name) != system.mount_id(parent, ".")

        return self._unlocking(differs, parent_of(path))

    def capacity(self, folder: str) -> Capacity | None:
        """What is free, without root's reserve. None where the file system does not say."""
        with suppress(OSError):
            if (disk := os.fstatvfs(self._folder(folder))).f_blocks:
                inodes = disk.f_favail if disk.f_files else None
                return Capacity(disk.f_bavail * disk.f_frsize, disk.f_frsize, inodes)
        return None

    def open(self, path: str, *, to_write: bool = False) -> File:
        if to_write:
            self._check_may_write()
        return self._open_file(path, os.O_RDWR if to_write else os.O_RDONLY)

    def check_writable(self, path: str, status: Status) -> None:
        """Raise as opening the file to write would, but leave no trace on one that may be."""
        if is_owned(status) and not status.st_mode & stat.S_IWUSR:
            return  # It can be unlocked.
        parent, name = self._at(path)
        if not os.access(name, os.W_OK, dir_fd=parent, effective_ids=True):
            self.open(path, to_write=True).close()

    def check_may_add_to(self, folder: str) -> None:
        """Raise if the folder is there, is somebody else's, and takes no new name from us."""
        if (status := self.folder_status(folder)) and not is_owned(status):
            parent, name = self._at(folder)
            if not os.access(name, os.W_OK | os.X_OK, dir_fd=parent, effective_ids=True):
                raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    # Changing

    def create(self, path: str, mode: int = 0o600) -> File:
        self._check_may_write()
        return self._open_file(path, os.O_RDWR | os.O_CREAT | os.O_EXCL, mode)

    def make_folder(self, path: str, mode: int = 0o700) -> None:
        self._change(path, lambda name, dir_fd: os.mkdir(name, mode, dir_fd=dir_fd))

    def make_private(self, folder: str) -> None:
        """A folder of our own and those above it, which may hold what others must not see."""
        if folder in self._folders:
            return
        for each in (*way_to(folder)[1:], folder):
            if not (status := self.status(each)):
                self.make_folder(each)
            elif not stat.S_ISDIR(status.st_mode):
                raise ObstacleError(each, stat.S_IFDIR)
            elif status.st_mode & 0o077:
                with suppress(OSError):  # FAT has no modes.
                    self.set_mode(each, 0o700)

    def make_link(self, path: str, target: str) -> None:
        self._change(path, lambda name, dir_fd: os.symlink(to_native(target), name, dir_fd=dir_fd))

    def set_mode(self, path: str, mode: int) -> None:
        self._check_may_write()
        self._unlocking(lambda: self._set_mode(path, mode), parent_of(path) if path else None)

    def set_time(self, path: str, mtime: int) -> None:
        self._check_may_write()

        def call() -> None:
            (parent, name), times = self._at(path), (self._status(path).st_atime_ns, mtime)
            os.utime(name, ns=times, dir_fd=parent, follow_symlinks=False)

        self._unlocking(call, parent_of(path))

    def remove(self, path: str) -> None:
        """A file, a link or an empty folder, if there is one."""
        if status := self.status(path):
            self._change(path, os.rmdir if stat.S_ISDIR(status.st_mode) else os.unlink)
            if stat.S_ISDIR(status.st_mode):
                self.refresh()

    def rename(self, source: str, target: str) -> None:
        is_folder = self.folder_status(source)  # Its entry ".." is rewritten.
        self._between(os.rename, source, target, source if is_folder else parent_of(source))
        if is_folder:
            self.refresh()

    def link(self, source: str, target: str) -> None:
        self._between(os.link, source, target, parent_of(source), follow_symlinks=False)

    def flush(
        self, paths: Collection[str], on_error: Callable[[str, OSError], None] | None = None
    ) -> None:
        """Get files and folders onto the disk, so that they outlast a loss of power."""
        is_all_flushed: dict[int, bool] = {}
        """By device, whether all of it has been flushed at once."""
        drives: dict[int, int] = {}

        def hand_over(path: str) -> None:
            if not (status := self.status(path)) or is_all_flushed.get(device := status.st_dev):
                return
            descriptor = self._unlocking(lambda: self._open(path, os.O_RDONLY), path)
            if device in drives:
                with _closing(descriptor):
                    system.hand_to_drive(descriptor)
                return
            drives[device] = stack.enter_context(_closing(descriptor))
            are_many = len(paths) > _FLUSHED_ONE_BY_ONE
            is_all_flushed[device] = are_many and system.flush_file_system(descriptor)
            if not is_all_flushed[device]:
                system.hand_to_drive(descriptor)

        def empty_caches(_: str) -> None:
            for descriptor in drives.values():
                system.empty_drive_cache(descriptor)

        with ExitStack() as stack:
            for path, step in (*((path, hand_over) for path in paths), ("", empty_caches)):
                try:
                    step(path)
                except OSError as error:
                    if not on_error:
                        raise
                    on_error(path, error)

    # Finding the way

    def _check_may_write(self) -> None:
        if not self.may_write:
            raise RuntimeError(f"{self.location} may not be written now")

    def _at(self, path: str) -> tuple[int | None, str]:
        """A folder's descriptor, which is valid until the next call, and a name in it."""
        if self._root is None:
            return None, str(self.location.resolve() / to_native(path))
        parent, _, name = path.rpartition("/")
        return self._folder(parent), to_native(name or ".")

    def _folder(self, path: str) -> int:
        if not path:
            assert self._root is not None
            return self._root
        if path not in self._folders:
            opened = self._open(path, os.O_RDONLY | os.O_DIRECTORY)
            if len(self._folders) >= _FOLDERS_KEPT_OPEN:
                os.close(self._folders.pop(next(iter(self._folders))))
            self._folders[path] = opened
        return self._folders[path]

    def _status(self, path: str) -> Status:
        parent, name = self._at(path)
        return os.lstat(name, dir_fd=parent) if path or parent is None else os.fstat(parent)

    def _open(self, path: str, flags: int, mode: int = 0) -> int:
        parent, name = self._at(path)
        flags |= _WARILY if self.follows_links else _WARILY | _NO_LINK
        try:
            return os.open(name, flags, mode, dir_fd=parent)
        except OSError as error:
            if error.errno in _WRONG_KIND:
                is_folder = flags & getattr(os, "O_DIRECTORY", 0)
                raise ObstacleError(path, stat.S_IFDIR if is_folder else stat.S_IFREG) from None
            raise

    def _open_file(self, path: str, flags: int, mode: int = 0) -> File:
        file = File(self._unlocking(lambda: self._open(path, flags, mode), path))
        if not stat.S_ISREG(file.opened_as.st_mode):
            file.close()
            raise ObstacleError(path, stat.S_IFREG)
        return file

    def _on(self, path: str, call: Callable[..., _Result]) -> _Result:
        def on_name() -> _Result:
            parent, name = self._at(path)
            return call(name, dir_fd=parent)

        return self._unlocking(on_name, parent_of(path))

    def _change(self, path: str, call: Callable[..., None]) -> None:
        self._check_may_write()
        self._on(path, call)

    def _between(
        self, call: Callable[..., None], source: str, target: str, locked: str, **options: bool
    ) -> None:
        def on_both() -> None:
            with _closing(os.dup(self._folder(parent_of(source)))) as origin:
                (parent, name), old = self._at(target), to_native(source.rpartition("/")[2])
                call(old, name, src_dir_fd=origin, dst_dir_fd=parent, **options)

        self._check_may_write()
        self._unlocking(on_both, locked, parent_of(target))

    # Permissions that users have denied themselves

    def _unlocking(self, call: Callable[[], _Result], *paths: str | None) -> _Result:
        """If the call is denied, make it again with these paths and their folders unlocked."""
        try:
            return call()
        except PermissionError as error:
            if own := next((path for path in paths if path and is_own(path)), None):
                error.strerror = f"{error.strerror} in {own}"  # It is not the user's file's fault.
            if not self.may_write:
                raise
            with ExitStack() as stack:
                is_any_unlocked = False
                for path in (path for path in paths if path is not None):
                    with suppress(OSError):
                        for each in (*way_to(path), path):
                            is_any_unlocked |= self._unlock(each, stack)
                if not is_any_unlocked:
                    raise
                return call()

    def _unlock(self, path: str, until: ExitStack) -> bool:
        status = self._status(path)
        mode, needed = stat.S_IMODE(status.st_mode), _OWNER_NEEDS.get(stat.S_IFMT(status.st_mode))
        if not needed or not is_owned(status) or mode & needed == needed:
            return False
        self._set_mode(path, mode | needed)
        try:  # By a descriptor, it is locked again wherever the call moves it.
            descriptor = until.enter_context(_closing(self._open(path, os.O_RDONLY)))
        except OSError:
            self._set_mode(path, mode)
            raise
        until.callback(os.fchmod, descriptor, mode)
        return True

    def _set_mode(self, path: str, mode: int) -> None:
        if not path:
            os.fchmod(self._folder(""), mode)
            return
        try:
            with _closing(self._open(path, os.O_RDONLY)) as descriptor:
                os.fchmod(descriptor, mode)
        except PermissionError as denial:  # It may be closed even to its owner.
            parent, name = self._at(path)
            try:
                os.chmod(name, mode, dir_fd=parent, follow_symlinks=False)
            except (NotImplementedError, ValueError):  # Some systems can only follow links.
                raise denial from None


@contextmanager
def _closing(descriptor: int) -> Iterator[int]:
    try:
        yield descriptor
    finally:
        os.close(descriptor)


def _make_durably(location: Path) -> None:
    for folder in reversed([each for each in (location, *location.parents) if not each.exists()]):
        with suppress(FileExistsError):
            folder.mkdir()
        # One may be allowed to write a folder and not to read it.
        with suppress(PermissionError), _closing(os.open(folder.parent, os.O_RDONLY)) as parent:
            system.hand_to_drive(parent)
            system.empty_drive_cache(parent)
