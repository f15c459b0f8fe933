"""libtorrent between the same damaged copies, from the launch of its peers until the last is whole.

That includes starting and checking every copy, but not exiting. The torrent is made beforehand. It
keeps no backup, and does not sync.
"""

import subprocess
from pathlib import Path

from benchmarks.racing import copies
from benchmarks.racing.heat import PATIENCE

PYTHON = "/usr/bin/python3"  # the one that Debian's python3-libtorrent is built for
_PEER = [PYTHON, "-I", Path(__file__).with_name("torrent_peer.py")]


def run(heat):
    heat.lay_out(needs_source=False)
    torrent = heat.scratch / "data.torrent"
    # With larger pieces than the blocks of damage, it would fetch much that it already has.
    subprocess.run([*_PEER, "make", torrent, heat.original, str(copies.BLOCK)], check=True)
    everyone = [host.address for host in heat.hosts]
    with heat.timed():
        peers = [
            heat.start(host, *_PEER, "fetch", torrent, folder.parent, host.address, *everyone)
            for host, folder in zip(heat.hosts, heat.folders, strict=True)
        ]
        for peer in peers:
            peer.wait_for_output("whole", timeout=PATIENCE)
