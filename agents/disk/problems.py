"""Paths that could not be read or put right. One of them never stops the rest."""

from collections.abc import Callable
from contextlib import ExitStack, suppress
from typing import TypeVar

from mergecast.agents.disk.tree import InTheWayError, Tree, way_to
from mergecast.agents.disk.unlocking import unlock_folder
from mergecast.protocol.errors import InputError, listed

_Result = TypeVar("_Result")
_MOST_NAMED = 50


class Problems:
    def __init__(self, tree: Tree) -> None:
        self._tree = tree
        self._causes: dict[str, str] = {}
        self.in_the_way: set[str] = set()
        """The paths whose cause is a thing of the wrong kind."""

    def __contains__(self, path: str) -> bool:
        return path in self._causes

    @property
    def causes(self) -> dict[str, str]:
        """By path, with "." for the top."""
        return {path or ".": cause for path, cause in sorted(self._causes.items())}

    def note(self, path: str, cause: str) -> None:
        self._causes[path] = cause

    def note_error(self, verb: str, path: str, error: OSError) -> None:
        if isinstance(error, InTheWayError):
            self.note(error.filename, f"{error.cause}; move it away and try again")
            self.in_the_way.add(error.filename)
        else:
            self.note(path, f"cannot {verb}: {error.strerror or error}")

    def forget(self, path: str) -> None:
        self._causes.pop(path, None)
        self.in_the_way.discard(path)

    def refuse_if_in_the_way(self) -> None:
        """Raise `InputError`, naming the other problems as well."""
        if self.in_the_way:
            paths = sorted(self._causes, key=lambda path: (path not in self.in_the_way, path))
            lines = [
                f"{self._tree.location / path}{':' * (path not in self.in_the_way)} "
                f"{self._causes[path]}"
                for path in paths
            ]
            raise InputError(listed(lines, _MOST_NAMED))

    def attempt(self, verb: str, path: str, step: Callable[[], object]) -> bool:
        """Return whether the step worked, and note the cause if it did not."""
        try:
            insist(self._tree, path, step)
        except OSError as error:
            self.note_error(verb, path, error)
            return False
        return True


def insist(tree: Tree, path: str, step: Callable[[], _Result]) -> _Result:
    """Take a step, and if it is denied, again with the user's own folders on the way unlocked."""
    try:
        return step()
    except PermissionError:
        if not tree.may_unlock:
            raise
        with ExitStack() as stack:
            unlocked = False
            with suppress(OSError):
                for folder in way_to(path):
                    unlocked |= unlock_folder(tree.folder(folder), stack)
            if not unlocked:
                raise
            return step()
