"""Paths that could not be read or put right. One of them never stops the rest."""

from collections.abc import Callable
from pathlib import Path

from mergecast.agents.disk.fs import ObstacleError
from mergecast.agents.disk.fs.names import is_own
from mergecast.protocol.errors import InputError, listed

_MOST_NAMED = 50


class Problems:
    def __init__(self) -> None:
        self._causes: dict[str, str] = {}
        self._obstacles: set[str] = set()

    def __contains__(self, path: str) -> bool:
        return path in self._causes

    def __len__(self) -> int:
        return len(self._causes)

    @property
    def causes(self) -> dict[str, str]:
        """By path, with "." for the top."""
        return {path or ".": cause for path, cause in sorted(self._causes.items())}

    def note(self, path: str, cause: str) -> None:
        self._causes[path] = cause

    def note_error(self, verb: str, path: str, error: OSError) -> None:
        if isinstance(error, ObstacleError):
            self.note(error.filename, f"{error.cause}; move it away and try again")
            self._obstacles.add(error.filename)
        if not isinstance(error, ObstacleError) or is_own(error.filename):
            self.note(path, f"cannot {verb}: {error.strerror or error}")

    def forget(self, path: str) -> None:
        self._causes.pop(path, None)
        self._obstacles.discard(path)

    def attempt(self, verb: str, path: str, step: Callable[[], object]) -> bool:
        """Return whether the step worked, and note the cause if it did not."""
        try:
            step()
        except OSError as error:
            self.note_error(verb, path, error)
            return False
        return True

    def refuse_obstacles(self, location: Path) -> None:
        """Raise `InputError` if a thing of the wrong kind is among them, naming the others too."""
        if obstacles := self._obstacles:
            paths = sorted(self._causes, key=lambda path: (path not in obstacles, path))
            lines = [f"{location / p}{':' * (p not in obstacles)} {self._causes[p]}" for p in paths]
            raise InputError(listed(lines, _MOST_NAMED))
