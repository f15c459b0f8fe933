"""A BitTorrent client for a LAN. It runs on the system's Python, and imports nothing of ours."""

import signal
import sys
from pathlib import Path

import libtorrent

PORT = 6881
SETTINGS = {
    # The peers are known, and the network is trusted.
    "enable_dht": False,
    "enable_lsd": False,
    "enable_upnp": False,
    "enable_natpmp": False,
    "in_enc_policy": int(libtorrent.enc_policy.disabled),
    "out_enc_policy": int(libtorrent.enc_policy.disabled),
    # uTP yields to other traffic, and costs more processor time than TCP.
    "enable_incoming_utp": False,
    "enable_outgoing_utp": False,
    # Everybody is served at once, and nothing waits long for a timer.
    "unchoke_slots_limit": -1,
    "min_reconnect_time": 1,
    "max_failcount": 100,
    "tick_interval": 100,
    "close_redundant_connections": False,
    "checking_mem_usage": 1024,
    # With requests for longer ahead, more peers ask the seed for the same piece.
    "request_queue_time": 1,
    "alert_mask": libtorrent.alert_category.status | libtorrent.alert_category.error,
}


def make(torrent, folder, piece_size):
    """Version 1 has SHA-1, which is the quicker to check."""
    files = libtorrent.file_storage()
    libtorrent.add_files(files, folder)
    made = libtorrent.create_torrent(files, int(piece_size), libtorrent.create_torrent.v1_only)
    libtorrent.set_piece_hashes(made, str(Path(folder).parent))
    Path(torrent).write_bytes(libtorrent.bencode(made.generate()))


def fetch(torrent, parent, address, *everyone):
    """Says when its copy is whole, and serves the others until it is stopped."""
    signal.signal(signal.SIGTERM, lambda *_: sys.exit())
    session = libtorrent.session({**SETTINGS, "listen_interfaces": f"{address}:{PORT}"})
    wanted = libtorrent.add_torrent_params()
    wanted.ti, wanted.save_path = libtorrent.torrent_info(torrent), parent
    wanted.flags &= ~(libtorrent.torrent_flags.auto_managed | libtorrent.torrent_flags.paused)
    handle = session.add_torrent(wanted)
    while True:
        session.wait_for_alert(100)
        for alert in session.pop_alerts():
            if isinstance(alert, libtorrent.torrent_checked_alert) and everyone:
                # A peer that is still checking refuses, and calls back when it gets here.
                for other in set(everyone) - {address}:
                    handle.connect_peer((other, PORT))
                # Resuming makes it call them at once, and not at its next whole second.
                handle.pause()
                handle.resume()
            elif isinstance(alert, libtorrent.torrent_finished_alert):
                print("whole", flush=True)
            elif isinstance(alert, libtorrent.torrent_error_alert):
                sys.exit(alert.message())


if __name__ == "__main__":
    {"make": make, "fetch": fetch}[sys.argv[1]](*sys.argv[2:])
