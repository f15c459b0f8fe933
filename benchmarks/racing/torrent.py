"""libtorrent, from the launch of the seven until the last is whole.

That includes starting and checking every copy, but not exiting: those that are whole go on serving.
The first host is seeding beforehand. It keeps no backup, and does not sync.
"""

import subprocess
from pathlib import Path

from benchmarks.racing import copies
from benchmarks.racing.heat import PATIENCE

PYTHON = "/usr/bin/python3"  # the one that Debian's python3-libtorrent is built for
_PEER = [PYTHON, "-I", Path(__file__).with_name("torrent_peer.py")]


def run(heat):
    heat.lay_out(needs_source=True)
    # With larger pieces than the blocks of damage, it would fetch much that it already has.
    torrent = _torrent_of(heat.original, copies.BLOCK)
    everyone = [host.address for host in heat.hosts]

    def start(number, *others):
        host, parent = heat.hosts[number], heat.folders[number].parent
        return heat.start(host, *_PEER, "fetch", torrent, parent, host.address, *others)

    start(0).wait_for_output("whole", timeout=PATIENCE)
    with heat.timed():
        for peer in [start(number, *everyone) for number in range(1, len(everyone))]:
            peer.wait_for_output("whole", timeout=PATIENCE)


def _torrent_of(original, piece_size):
    torrent = original.with_name(f"{original.name}-{piece_size}.torrent")
    if not torrent.exists():
        subprocess.run([*_PEER, "make", torrent, original, str(piece_size)], check=True)
    return torrent
