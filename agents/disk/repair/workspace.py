"""The parts that know one folder. Each keeps its own state, and none of them has written yet."""

from typing import Self

from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.abilities import Probe
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.problems import Problems
from mergecast.agents.disk.repair.drafts import Drafts
from mergecast.agents.disk.scan.index import Index
from mergecast.agents.disk.scan.shapes import Shapes
from mergecast.agents.disk.scan.unlisted import Unlisted
from mergecast.agents.disk.scan.verified import Trust, Verified
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.layout import Layout


class Workspace:
    def __init__(
        self, fs: FileSystem, layout: Layout, options: Options, trust: Trust | None = None
    ) -> None:
        options.check(layout.manifest)
        self.fs, self.layout, self.options = fs, layout, options
        self.tree, self.problems, self.probe = Tree(layout.manifest), Problems(), Probe(fs)
        self.verified = Verified(fs, self.tree.digest) if options.quick else None
        trust = self.verified.trusts if self.verified else trust
        self.index = Index(fs, layout, self.tree, self.problems, trust)
        self.drafts, self.shapes = Drafts(fs, self.tree, self.index), Shapes(self.probe)
        self.unlisted = (
            Unlisted(fs, self.tree, options.exclude) if self.tree.policy.lists_everything else None
        )

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.release()

    def refuse_obstacles(self) -> None:
        """Where a thing in a listed place cannot be known to be foreign, it is bad input."""
        if not self.tree.policy.lists_everything:
            self.problems.refuse_obstacles(self.fs.location)

    def release(self) -> None:
        """What is open may since have been changed, or moved out of the folder."""
        self.index.release()
        self.fs.refresh()
