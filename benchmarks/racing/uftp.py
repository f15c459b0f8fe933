"""UFTP from one whole copy, from the launch of the sender to its exit.

The receiving daemons are running beforehand. It sends whole files, and neither hashes nor syncs.
"""

_SHARE_OF_LINK = 0.99
_BLOCK = 1448  # fills a frame of 1,500 bytes
_BUFFER = 4 << 20
_SEND_BUFFER = 512 << 10  # keeps the link busy while it waits for a core, within the link's queue


def run(heat):
    heat.lay_out(needs_source=True)
    source, *receivers = heat.hosts
    names = [f"0x{number:08x}" for number in range(1, len(heat.hosts))]
    for host, name, folder in zip(receivers, names, heat.folders[1:], strict=True):
        own = ["-U", name, "-D", folder]
        heat.start_daemon(host, 1044, "uftpd", "-d", "-I", "eth0", "-B", _BUFFER, *own)
    settings = ["-I", "eth0", "-Y", "none", "-b", _BLOCK, "-B", _SEND_BUFFER]
    settings += ["-R", round(1000 * heat.mbit * _SHARE_OF_LINK)]
    settings += ["-H", ",".join(names)]  # It starts as soon as these have answered.
    settings += ["-r", "0.01:0.01:1", "-s", 50]  # Its waits are multiples of the round trip.
    with heat.timed():
        heat.finish([heat.start(source, "uftp", *settings, *sorted(heat.folders[0].iterdir()))])
