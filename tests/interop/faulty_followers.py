"""`mergecast join` with one fault in following. The first argument names it."""

import sys
from importlib.metadata import entry_points

from mergecast.agents.disk.versions.transition import Transition
from mergecast.agents.versions.record import BulletinRecord
from mergecast.protocol.versions import duties, register
from mergecast.protocol.versions.bulletin import Bulletin
from mergecast.protocol.versions.heads import Checker


def without_flags(bulletin, topic, honest=Bulletin._send_card, **_):
    honest(bulletin, topic)


def only_to_all(bulletin, topic, honest=Bulletin._send_card, **flags):
    honest(bulletin, bulletin.will_topic, **flags)


# What a fault replaces, and with what.
FAULTS = {
    "is_never_new": (Bulletin, "_send_card", without_flags),
    "answers_nobody": (Bulletin, "_send_card", only_to_all),
    "takes_any_head": (Checker, "accepts_head", lambda *_: True),
    "forgets_its_head": (BulletinRecord, "save", lambda _: None),
    "withdraws_nothing": (Transition, "withdrawals", lambda _: []),
    "never_helps": (duties, "HELPERS", 0),
    "heeds_any_recall": (Checker, "accepts_recall", lambda *_: True),
    "keeps_the_last_entry": (register, "_is_later", lambda *_: True),
    "takes_any_voucher": (Checker, "accepts_voucher", lambda *_: True),
}

if __name__ == "__main__":
    owner, name, fault = FAULTS[sys.argv[1]]
    assert hasattr(owner, name)
    setattr(owner, name, fault)
    sys.argv[1] = "join"
    sys.exit(entry_points(group="console_scripts")["mergecast"].load()())
