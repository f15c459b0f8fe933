"""`mergecast agent` with one fault in the feature `groups`. The first argument names the fault."""

import sys
from importlib.metadata import entry_points

from mergecast.protocol.interface.outbox import Outbox
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.session.closing import Closing
from mergecast.protocol.session.grouping import Grouping


def always(value):
    return lambda *_, **__: value


def send_to_all(outbox, message, honest=Outbox.send, **_):
    honest(outbox, message)


def without_the_changed(hello, honest=Hello.bitmap):
    return 0 if hello.role.changed else honest.__get__(hello, Hello)


# What a fault replaces, and with what.
FAULTS = {
    "seats_no_keeper": (Roster, "seated_keepers", []),
    "leaves_out_exits": (digests, "GROUPS", "another feature"),
    "trusts_any_keeper": (Grouping, "may_leave", always(True)),
    "heeds_no_hold": (Roster, "hold", 0),
    "lets_all_speak": (Seating, "speakers", property(lambda seating: (*range(len(seating)),))),
    "never_goes_on": (Closing, "goes_on", always(False)),
    "drops_the_stranded": (Hello, "can_pull", True),
    "counts_no_exits": (Grouping, "note_exit", always(None)),
    "enters_every_view": (Roster, "closed_by_others", always(set())),
    "hears_no_reports": (Grouping, "_subscribe", always(None)),
    "never_reports": (Outbox, "send", send_to_all),
    "shuns_changed_folders": (Hello, "bitmap", property(without_the_changed)),
}

if __name__ == "__main__":
    owner, name, fault = FAULTS[sys.argv[1]]
    assert hasattr(owner, name)
    setattr(owner, name, fault)
    sys.argv[1] = "agent"
    sys.exit(entry_points(group="console_scripts")["mergecast"].load()())
