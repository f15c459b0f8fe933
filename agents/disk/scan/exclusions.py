"""Which paths are left out, by patterns as in .gitignore."""

import re
import warnings
from collections.abc import Iterable
from functools import lru_cache
from typing import NamedTuple, Self

from mergecast.protocol.errors import InputError, quoted

_FOLDERS_REMEMBERED = 4096
_MOST_DOUBLE_STARS = 3
_STAR = "[^/]*"
_ESCAPE_OR_CLASS = re.compile(r"\\.|\[\^?\]?[^\]]*\]", re.DOTALL)


class _Rule(NamedTuple):
    paths: re.Pattern[str]
    only_folders: bool
    excludes: bool


class Exclusions:
    """The last pattern that fits a path decides, and nothing comes back from an excluded folder."""

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        self.patterns = tuple(patterns)
        self._latest_first = [rule for each in self.patterns[::-1] if (rule := _rule(each))]
        self._covers_folder = lru_cache(_FOLDERS_REMEMBERED)(self._covers)

    def covers(self, path: str, *, is_folder: bool) -> bool:
        """Whether a manifest's path, or a folder on the way to it, is left out."""
        return bool(self._latest_first) and self._covers(path, is_folder)

    def _covers(self, path: str, is_folder: bool = True) -> bool:
        if (parent := path.rpartition("/")[0]) and self._covers_folder(parent):
            return True
        return self._says_yes(self._latest_fit(path, is_folder))

    def _latest_fit(self, path: str, is_folder: bool) -> int:
        """Its position among the rules, or their number if none fits."""
        for position, rule in enumerate(self._latest_first):
            if (is_folder or not rule.only_folders) and rule.paths.fullmatch(path):
                return position
        return len(self._latest_first)

    def _says_yes(self, position: int) -> bool:
        return position < len(self._latest_first) and self._latest_first[position].excludes


class Selection(Exclusions):
    """The same patterns, for what is wanted. The last that fits a path or its folders decides."""

    def __init__(self, patterns: Iterable[str] = ()) -> None:
        super().__init__(patterns)
        self._fit_of_folder = lru_cache(_FOLDERS_REMEMBERED)(self._fit_on_the_way)

    @classmethod
    def of(cls, patterns: Iterable[str]) -> Self | None:
        """None if everything is wanted."""
        selection = cls(patterns)
        return None if selection.patterns[-1:] in ((), ("*",)) else selection

    def _covers(self, path: str, is_folder: bool = True) -> bool:
        return self._says_yes(self._fit_on_the_way(path, is_folder))

    def _fit_on_the_way(self, path: str, is_folder: bool = True) -> int:
        own, parent = self._latest_fit(path, is_folder), path.rpartition("/")[0]
        return min(own, self._fit_of_folder(parent)) if parent else own


def _rule(pattern: str) -> _Rule | None:
    """The library's expressions also fit all that lies below a match, and so would let `!` reach
    into an excluded folder. Here each is made to fit whole paths, newlines included."""
    from pathspec.patterns.gitignore.spec import GitIgnoreSpecPattern  # Most runs have no pattern.

    glob = pattern if pattern.endswith("\\ ") else pattern.rstrip(" ")
    only_folders, glob = glob.endswith("/"), glob.removesuffix("/")
    if glob.split("/").count("**") > _MOST_DOUBLE_STARS:  # Each multiplies the time to match.
        raise InputError(f"{quoted(pattern, 80)} has ** more than {_MOST_DOUBLE_STARS} times")
    if glob.endswith("/**"):
        glob += "/*"
    try:
        expression, excludes = GitIgnoreSpecPattern.pattern_to_regex(glob)
        if expression is None:
            return None
        expression = _ESCAPE_OR_CLASS.sub(_within_one_name, expression)
        expression = _without_backtracking(expression) if expression.startswith("^") else ".+"
        with warnings.catch_warnings(action="error", category=FutureWarning):
            paths = re.compile(expression, re.DOTALL)
    except FutureWarning:
        raise InputError(f"{quoted(pattern, 80)} has a class that is not supported") from None
    except (ValueError, re.error):
        raise InputError(f"{quoted(pattern, 80)} is not a pattern as in .gitignore") from None
    return _Rule(paths, only_folders, bool(excludes))


def _within_one_name(found: re.Match[str]) -> str:
    """In git no class fits a slash, be it negated or a range that spans one."""
    return found[0] if found[0].startswith("\\") or found[0] == "[^/]" else f"(?!/){found[0]}"


def _without_backtracking(expression: str) -> str:
    """Between two stars the first fit is as good as any. Trying all could take years."""
    first, *parts = expression.split(_STAR)
    middle = (_STAR + part if "(?:" in part else f"(?>{_STAR}?{part})" for part in parts[:-1])
    return "".join([first, *middle, *(_STAR + last for last in parts[-1:])])
