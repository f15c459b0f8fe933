"""A backup that the first release made, which has no journal, is put back."""

import os
import shutil
import time

from support.release import FIRST, against, contents


@against(FIRST)
def test_the_releases_backup(release, launch, mosquitto, cli, original, released_manifest):
    manifest, _ = released_manifest()
    copy = shutil.copytree(original, original.with_name("copy"))
    for name in ("big.bin", "small/3", "small/4", "bin/run"):
        (copy / name).write_text(f"the old {name}")
    before = contents(copy)
    words = [
        "agent",
        "--broker",
        mosquitto,
        "--swarm",
        "undo",
        "--expect",
        2,
        "--manifest",
        manifest,
    ]
    agents = [
        launch(*words, "--id", each.name, "--dir", each, command=release.command)
        for each in (original, copy)
    ]
    for agent in agents:
        agent.finish()
    assert contents(copy) == contents(original)
    (copy / "small/3").write_text("edited at once")
    (copy / "small/4").write_text("edited the next day")
    os.utime(copy / "small/4", (time.time() + 86400,) * 2)

    done = cli("undo", copy, "--json")
    assert (done.code, done.json["skipped"]) == (3, {"small/4": "changed since the repair"})
    assert done.json["unchecked"] == done.json["restored"] == ["big.bin", "bin/run", "small/3"]
    assert contents(copy) == before | {"small/4": (b"edited the next day", False)}
    assert (copy / done.json["kept"] / "files/small/3").read_text() == "edited at once"
