"""How two manifests differ, path by path."""

from collections.abc import Set
from typing import NamedTuple

from mergecast.agents.disk.tree import Entry, Tree
from mergecast.protocol import Manifest


class Difference(NamedTuple):
    added: set[str]
    changed: set[str]
    """In data, mode or kind."""
    touched: set[str]
    """In time alone."""
    withdrawn: set[str]
    recut: set[str]
    """They look the same, but their hashes are of pieces of another size, and do not compare."""

    @property
    def paths(self) -> set[str]:
        return set().union(*self)


def difference(old: Manifest | None, new: Manifest) -> Difference:
    if not old:
        return Difference(set(Tree(new).kinds), set(), set(), set(), set())
    same = {file.path: file for file in old.files}
    same = {f.path: f for f in new.files if (known := same.get(f.path)) is f or known == f}
    before, after = _entries_but(old, same.keys()), _entries_but(new, same.keys())
    found = Difference(after.keys() - before, set(), set(), before.keys() - after, set())
    for path in before.keys() & after.keys():
        one, other = before[path]._replace(anchors=""), after[path]._replace(anchors="")
        is_recut = old.piece_size != new.piece_size and max(len(one.hashes), len(other.hashes)) > 1
        if is_recut and one._replace(hashes=other.hashes) == other:
            found.recut.add(path)
        elif one != other:
            is_touched = one._replace(mtime=other.mtime) == other
            (found.touched if is_touched else found.changed).add(path)
    return found


def files_among(paths: set[str], manifest: Manifest | None) -> list[str]:
    """With the links, but without the folders, which people do not count."""
    folders = {entry.path for entry in Tree(manifest).folders()} if manifest else set()
    return sorted(paths - folders)


def _entries_but(manifest: Manifest, files: Set[str]) -> dict[str, Entry]:
    tree = Tree(manifest)
    rest = (tree.file(n) for n, file in enumerate(manifest.files) if file.path not in files)
    return {entry.path: entry for entry in (*tree.folders(), *tree.links(), *rest)}
