"""`mergecast agent` with one fault in sending only what changed. The first argument names it."""

import sys
from importlib.metadata import entry_points

from mergecast.agents.disk.repair.shifts import Shifts
from mergecast.protocol import Manifest
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages import frames
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.pulling import puller
from mergecast.protocol.pulling.server import Server
from mergecast.protocol.transfer import manifest_diff


def compress_for_all(server, peer, honest=Server.on_linked, **_):
    honest(server, peer, decompresses=True)


def cut_short(data, limit, honest=puller.decompress):
    return honest(data, 1 << 30)[:limit]


def without_anchors(manifest, honest=Manifest.to_bytes):
    return honest(manifest).replace(b'"anchors"', b'"unknown"')


def all_have_zstd(seating, feature, honest=Seating.all_have):
    return feature == "zstd" or honest(seating, feature)


# What a fault replaces, and with what.
FAULTS = {
    "compresses_for_any_puller": (Server, "on_linked", compress_for_all),
    "compresses_in_any_view": (Seating, "all_have", all_have_zstd),
    "unpacks_without_a_bound": (puller, "decompress", cut_short),
    "unpacks_no_rows": (frames, "decompressed", lambda frame, _: frame),
    "cuts_longer_segments": (manifest_diff, "_SHORTEST", 2048),
    "asks_anybody_for_forms": (Roster, "has_feature", lambda *_: True),
    "drops_anchors": (Manifest, "to_bytes", without_anchors),
    "finds_no_shifts": (Shifts, "steps", lambda _: iter(())),
    "skips_what_it_holds": (Layout, "skipped", lambda _, has, __: has),
    "heeds_no_skips": (Layout, "as_asked", lambda _, has_sets, __: has_sets),
}

if __name__ == "__main__":
    owner, name, fault = FAULTS[sys.argv[1]]
    assert hasattr(owner, name)
    setattr(owner, name, fault)
    sys.argv[1] = "agent"
    sys.exit(entry_points(group="console_scripts")["mergecast"].load()())
