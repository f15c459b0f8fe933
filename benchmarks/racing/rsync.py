"""rsync from one whole copy, from the launch of the clients to the last exit.

Its daemon is running beforehand, so there is no SSH. The time includes comparing the damaged files
and a checksum of each result. It keeps no backup, and does not sync.
"""

from benchmarks.racing import copies

# Blocks that match the damage, written in place, spare it from copying what is right.
_REPAIR = ["--ignore-times", "--inplace", f"--block-size={copies.BLOCK}"]


def run(heat):
    heat.lay_out(needs_source=True)
    source, *receivers = heat.hosts
    path = heat.scratch / "rsyncd.conf"
    path.write_text(
        f"address = {source.address}\nreverse lookup = no\nuse chroot = no\nuid = 0\ngid = 0\n"
        f"log file = {heat.scratch}/rsyncd.log\n[data]\npath = {heat.folders[0]}\n"
    )
    heat.start_daemon(source, 873, "rsync", "--daemon", "--no-detach", f"--config={path}")
    command = ["rsync", "--archive", *(_REPAIR if heat.damaged else ["--whole-file"])]
    with heat.timed():
        heat.finish(
            [
                heat.start(host, *command, f"rsync://{source.address}/data/", folder)
                for host, folder in zip(receivers, heat.folders[1:], strict=True)
            ]
        )
