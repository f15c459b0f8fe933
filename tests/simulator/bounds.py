"""What one run of a member may not exceed while it pulls and serves."""

from collections import Counter

from mergecast.protocol.interface.links import HangUp, Heard, Linked, Send, Unlinked
from mergecast.protocol.messages import records
from mergecast.protocol.messages.records import RecordKind
from mergecast.protocol.pulling import mesh, puller


class Bounds:
    """It counts from what goes in and out. The limits are read late, as worlds shrink them."""

    def __init__(self, world):
        self.starts = 0
        """How often it has begun to pull."""
        self.most_sources = 0
        self._world, self._was_pulling = world, False
        self._unanswered = Counter()

    def on_news(self, news):
        if isinstance(news, Linked):
            self._unanswered[news.link] = 0
        elif isinstance(news, Unlinked):
            del self._unanswered[news.link]
        elif isinstance(news, Heard) and news.record and news.link in self._unanswered:
            self._unanswered[news.link] -= news.record[0] in (
                RecordKind.PIECE,
                RecordKind.COMPRESSED,
            )
            self._unanswered[news.link] -= _listed(news.record, RecordKind.REFUSED)

    def on_action(self, action):
        if isinstance(action, HangUp):
            del self._unanswered[action.link]
        elif isinstance(action, Send) and action.link in self._unanswered:
            self._unanswered[action.link] += sum(
                _listed(r, RecordKind.REQUEST) for r in action.records
            )

    def check(self, session, links):
        if not (its_pulls := session._pulling._pulls):
            return
        askers = sum(link.serves for link in self._unanswered)
        self.most_sources = max(self.most_sources, len(self._unanswered) - askers)
        assert askers <= mesh.MAX_ASKERS, "unbounded: too many askers"
        assert self.most_sources <= mesh.MAX_SOURCES, "unbounded: too many sources"
        most = max(self._unanswered.values(), default=0)
        assert most <= puller.MAX_REQUESTED, "unbounded: too much is asked on one link"
        unsaved = len(its_pulls.mesh.puller._inbox) + len(its_pulls.mesh.puller._saving)
        size = (self._unanswered.total() + unsaved) * self._world.layout.manifest.piece_size
        assert size <= puller.MAX_PULL_BYTES, "unbounded: too much is asked for or unsaved"

        awaited = its_pulls.mesh._dialer._dialing
        assert all(map(links.will_tell_of, awaited)), "stall: it awaits a call that has ended"

        self.starts += session.folder.is_pulling and not self._was_pulling
        self._was_pulling = session.folder.is_pulling
        # Each run of another member is a reason to try again, and so is a broadcast that fails.
        assert self.starts <= 2 + len(self._world.counters), "stall: it flaps"


def _listed(record, kind):
    return len(records.read_listing(record)) if record[0] == kind else 0
