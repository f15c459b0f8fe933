"""How far a run has been undone, so that an undo which is cut short can be run again."""

import errno
import os
from contextlib import ExitStack

from mergecast.agents.disk.backups import journal
from mergecast.agents.disk.backups.access import own_folder
from mergecast.agents.disk.backups.records import AllDone, Begun, Done
from mergecast.agents.disk.backups.runs import Run
from mergecast.agents.disk.flushing import sync
from mergecast.agents.disk.tree import Tree
from mergecast.agents.disk.undo.history import records_in


class Progress:
    """The attributes tell of earlier attempts alone."""

    def __init__(self, tree: Tree, run: Run) -> None:
        self._tree, self._path = tree, run.progress
        records = [record for record, _ in records_in(tree, run.progress)]
        self.begun = {record.path for record in records if isinstance(record, Begun)}
        self.done = {record.path for record in records if isinstance(record, Done)}
        self.all_done = any(isinstance(record, AllDone) for record in records)
        self._journal = -1

    def open(self, stack: ExitStack) -> None:
        with own_folder(self._tree, self._path.rpartition("/")[0]):
            file = self._tree.file(self._path, os.O_RDWR | os.O_CREAT)
            self._journal, status = stack.enter_context(file)
        if status.st_nlink > 1:  # its other name may be outside the folder
            raise OSError(errno.EMLINK, "it has another hard link")
        journal.cut_torn_end(self._journal)

    def add(self, record: Begun | Done | AllDone) -> None:
        journal.append(self._journal, record)

    def sync(self) -> None:
        sync(self._journal)
        self._tree.sync_way_to(self._path)
