"""What an observer and its page make of members that pull."""

from mergecast.live_page.bookmark import Bookmark
from mergecast.live_page.page import page_html
from mergecast.protocol.interface.events import Pulled
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.models import DIRECT, Direct, Hello, Pieces
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.session.observer import Observer

TOPIC = Topics("s").of(Address("guest", "0" * 24))
TERMS = {"manifest": "0" * 64, "pieces": Pieces(count=100, size=1024), "features": (DIRECT,)}


def test_a_member_that_pulls_is_shown_with_its_progress_and_no_minimum():
    observer = Observer("s", None)
    observer.connected(0)
    for seq, lacks in enumerate((80, 30), 1):
        direct = Direct(pulling=True, lacks=lacks, pulled=1024 * (80 - lacks), reason="sooner")
        hello = Hello.holding(0, stage="hashing", hashed=seq, direct=direct, **TERMS)
        observer.receive(TOPIC, codec.encode(hello, seq), False, seq)
    assert observer.advance(2)[-1] == Pulled("guest", 70, 100)
    page = page_html(observer.story, "", Bookmark())
    for words in ("1 member is pulling", "70 of 100 packets, 20 at the start", "50 KiB", "faster"):
        assert words in page
    for words in ("hashing", "Minimum", "saves", "Nothing has to be sent"):
        assert words not in page

    observer.receive(TOPIC, b"", False, 3)
    observer.advance(3)
    assert [(each.is_pulling, each.has_gone) for each in observer.story.pullers] == [(False, True)]
