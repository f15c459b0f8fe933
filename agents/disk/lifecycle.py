"""When a folder may be written: in the stage REPAIRING, and in no other.

    FETCHING ──▶ HASHING ──▶ REPAIRING ──▶ SERVING

`FolderStore` fires the triggers, and tells the `FileSystem` whether it `may_write`. That refuses
every change in any other stage, and even the unlocking of a file that its owner may not read.

- No stage leads back. A folder that is whole only serves, however long its agent stays: what the
  user changes after that is named, and never put right.
- The same holds for each path of a folder that is not yet whole. Once it has been finished, this
  run does not write it again, but for setting a folder's time. Pruning happens only once.
- Paths are finished when an exchange ends, or when pulls have brought everything. A file that is
  edited before that is repaired again, and the edited version goes into the backup.
- A run in which no plan is agreed and no piece is pulled never gets past HASHING. A dry run has no
  store at all, so nothing ever lets it write.

Three things happen outside this table. A missing folder is created when it is claimed. `join`
keeps its ticket in `.mergecast`. `undo` is a command of its own, and claims the folder for itself.
"""

from enum import Enum, auto


class FolderStage(Enum):
    FETCHING = auto()
    """The manifest has not come yet."""
    HASHING = auto()
    """The folder is read, and compared with the manifest."""
    REPAIRING = auto()
    SERVING = auto()
    """It is read for others. Pieces that arrive are refused."""
    CLOSED = auto()


class FolderTrigger(Enum):
    MANIFEST_KNOWN = auto()
    FIRST_WRITE = auto()
    """The first job that would write has come, after an agreed plan or a pull."""
    READ_ONLY = auto()
    """This agent was started only to serve, as a sharer is."""
    NO_SPACE = auto()
    """The repair would not fit. That is found out before any listed path is changed."""
    WHOLE = auto()
    """Every listed path is finished and on the disk."""
    AGENT_ENDS = auto()


_S, _T = FolderStage, FolderTrigger

# For each trigger, the stages in which it may come, and the stage that it leads to from each.
STAGES: dict[FolderTrigger, dict[FolderStage, FolderStage]] = {
    _T.MANIFEST_KNOWN: {_S.FETCHING: _S.HASHING},
    _T.FIRST_WRITE: {_S.HASHING: _S.REPAIRING},
    _T.READ_ONLY: {_S.HASHING: _S.SERVING},
    _T.NO_SPACE: {_S.REPAIRING: _S.SERVING},
    _T.WHOLE: {_S.REPAIRING: _S.SERVING},
    _T.AGENT_ENDS: dict.fromkeys(FolderStage, _S.CLOSED),
}


def may_write(stage: FolderStage) -> bool:
    return stage is FolderStage.REPAIRING
