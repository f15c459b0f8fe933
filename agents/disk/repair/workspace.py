"""The parts that know one folder. Each keeps its own state, and making them writes nothing."""

from dataclasses import dataclass, field
from typing import Self

from mergecast.agents.disk.backup.runs import RunKind
from mergecast.agents.disk.backup.writer import BackupWriter
from mergecast.agents.disk.fs import FileSystem
from mergecast.agents.disk.fs.abilities import AbilityTests
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.problems import Problems
from mergecast.agents.disk.repair.drafts import Drafts
from mergecast.agents.disk.scan.collisions import Collisions
from mergecast.agents.disk.scan.index import Index
from mergecast.agents.disk.scan.metadata import Metadata
from mergecast.agents.disk.scan.sources import Sources
from mergecast.agents.disk.scan.unlisted import Unlisted
from mergecast.agents.disk.scan.verified import Trust, Verified
from mergecast.agents.disk.tree import Tree
from mergecast.protocol.folders.layout import Layout


@dataclass
class Outcome:
    """What a run has done so far."""

    finished_files: bytearray
    """By number, whether it is right and on the disk. From then on it is the user's."""
    finished_others: set[str] = field(default_factory=set)
    """The folders and links of which the same holds."""
    replaced: set[str] = field(default_factory=set)
    pruned: list[str] = field(default_factory=list)
    were_open: list[str] = field(default_factory=list)
    """The replaced files that another program had open."""
    notices: list[str] = field(default_factory=list)

    def tell(self, text: str) -> None:
        if text not in self.notices:
            self.notices.append(text)


class Workspace:
    def __init__(
        self,
        fs: FileSystem,
        layout: Layout,
        options: Options,
        trust: Trust | None = None,
        listed: Tree | None = None,
    ) -> None:
        """If more is `listed` than the layout has, the rest is left alone, and is not foreign."""
        options.check(layout.manifest)
        self.fs, self.layout, self.options = fs, layout, options
        self.tree = tree = Tree(layout.manifest)
        self.problems, self.outcome = Problems(), Outcome(bytearray(tree.file_count))
        self.probe = AbilityTests(fs)
        self.metadata, self.collisions = Metadata(self.probe), Collisions(fs, tree)
        self.unlisted: Unlisted | None = None
        if tree.policy.lists_everything:
            self.unlisted = Unlisted(fs, listed or tree, options.exclude, options.selects)
        self.verified = Verified(fs, tree.digest) if options.quick else None
        kind = RunKind.RANGES if tree.policy.keeps_ranges else RunKind.WHOLE_FILES
        self.backup = BackupWriter(fs, kind, is_enabled=options.backup)
        self.sources: Sources = Sources(layout, lambda place: self.index.is_right(place))
        self.index: Index = Index(
            fs,
            layout,
            tree,
            self.problems,
            self.collisions,
            self.sources,
            trust=self.verified.trusts if self.verified else trust,
            on_edit=self.backup.outdate,
        )
        self.drafts = Drafts(fs, tree, self.index, self.sources, self.probe)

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
