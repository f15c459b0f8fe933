"""UDPcast from one whole copy, from the launch of the sender to the last exit.

It sends a single file, so an archive is made beforehand, and unpacked as it arrives. The receivers
are running beforehand. It neither hashes nor syncs.
"""

import subprocess

_SHARED = ["--nokbd", "--interface", "eth0"]
_QUICK_EXIT = ["--exit-wait", 50]


def run(heat):
    heat.lay_out(needs_source=True)
    source, *receivers = heat.hosts
    archive = heat.scratch / "all.tar"
    subprocess.run(["tar", "cf", archive, "-C", heat.original, "."], check=True)
    programs = [
        heat.start(host, "udp-receiver", *_SHARED, *_QUICK_EXIT, "--pipe", f"tar xf - -C {folder}")
        for host, folder in zip(receivers, heat.folders[1:], strict=True)
    ]
    for program in programs:
        program.wait_for_output("UDP receiver for")
    settings = ["--min-receivers", len(receivers), "--full-duplex", "--file", archive]
    settings += ["--rexmit-hello-interval", 20]  # for a receiver that missed the first call
    with heat.timed():  # Its own flow control fills the link, so it gets no rate.
        heat.finish([*programs, heat.start(source, "udp-sender", *_SHARED, *settings)])
