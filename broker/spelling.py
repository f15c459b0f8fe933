"""Topics on a broker that keeps them as AMQP routing keys, as RabbitMQ does.

There, a dot separates levels, and "." and "*" come back as "/" and "+". Where a filter spells a
level out, it still matches, and the receiver puts the level right. Where a filter has a wildcard,
it does not, so the sender swaps in characters that no name may contain.
"""

from collections.abc import Sequence

_MANGLE = str.maketrans(".*", "/+")
_ESCAPE = str.maketrans(".*", "\u2028\u2029")
_UNESCAPE = str.maketrans("\u2028\u2029", ".*")
_MOST_REMEMBERED = 4096


def is_at_risk(topic: str) -> bool:
    return "." in topic or "*" in topic


class Spelling:
    """Between our topics and the broker's. On other brokers, the two are the same."""

    def __init__(self, filters: Sequence[str], will_topic: str | None, *, escapes: bool) -> None:
        self._stems: set[str] = set()
        self._mangled: dict[str, str] = {}
        for each in filters:
            self.note_filter(each)
        self._will_topic = will_topic
        self._escapes = escapes
        self._seen_escaped: set[str] = set()

    def note_filter(self, pattern: str) -> None:
        spelled_out, wildcard, _ = pattern.partition("+")
        if wildcard:
            self._stems.add(spelled_out)
        if is_at_risk(spelled_out):
            self._mangled[spelled_out.translate(_MANGLE)] = spelled_out

    def outgoing(self, topic: str) -> str:
        if self._escapes or topic in self._seen_escaped:
            for stem in self._stems:
                if topic.startswith(stem):
                    return stem + topic[len(stem) :].translate(_ESCAPE)
        return topic

    def incoming(self, topic: str) -> str:
        for mangled, original in self._mangled.items():
            if topic.startswith(mangled):
                topic = original + topic[len(mangled) :]
                break
        if topic.isascii() or (plain := topic.translate(_UNESCAPE)) == topic:
            return topic
        if plain != self._will_topic and len(self._seen_escaped) < _MOST_REMEMBERED:
            self._seen_escaped.add(plain)  # so that we can withdraw that peer
        return plain
