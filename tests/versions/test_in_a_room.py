"""A real virtual environment, through three versions and a rollback on six machines."""

import re
import signal
import subprocess
import sys
import venv
from importlib.metadata import distribution
from shutil import copytree, rmtree

from support.folders import differences
from support.shares import Lan, ticket_of

# It dies between two of the renames that put a version in.
DYING = """
import itertools, os, runpy, signal
from mergecast.agents.disk.repair.updater import Updater
calls, put_in = itertools.count(), Updater.put_in
die = lambda: os.kill(os.getpid(), signal.SIGKILL)
Updater.put_in = lambda *given: put_in(*given) if next(calls) < 3 else die()
runpy.run_module("mergecast.cli", run_name="__main__")
"""

# Any ticket holder can do this.
CHEAT = """
import asyncio, sys
from mergecast.agents.sharing.access import network_for
from mergecast.agents.sharing.ticket import Ticket
from mergecast.agents.versions.client import client_of
from mergecast.agents.versions.record import BulletinRecord
from mergecast.protocol.versions.heads import Head, Signer
from mergecast.protocol.versions.notes import Posting, RegisterEntry

async def main(ticket, old):
    posting = Posting(entry=RegisterEntry(name="cheat"), stays=True)
    network, record = network_for(ticket, None), BulletinRecord(None, ticket)
    async with client_of(ticket, (), None, network, record, posting, print) as client:
        await client.meet(None)
        for head in old, Signer(bytes(32)).head(9, old.time, old.manifest):
            client.bulletin.head = head
            client.post_entry(head, (), ())
            await client.until(lambda: client.bulletin.deadline > 0)

asyncio.run(main(Ticket.parse(sys.argv[1]), Head.model_validate_json(sys.argv[2])))
"""


class Environment:
    """Packages come from this environment's own, with their records."""

    def __init__(self, folder):
        venv.create(folder, symlinks=True, clear=True)
        self.folder, (self._site,) = folder, folder.glob("lib/*/site-packages")

    def install(self, name, version=None):
        found = distribution(name)
        for each in self._site.glob(f"{name}*"):
            rmtree(each)
        copytree(found.locate_file(name), self._site / name)
        record = self._site / f"{name}-{version or found.version}.dist-info"
        copytree(found.locate_file(f"{name}-{found.version}.dist-info"), record)
        if version:
            text = re.sub("(?m)^Version: .*", f"Version: {version}", found.read_text("METADATA"))
            (record / "METADATA").write_text(text)
            for source in (self._site / name).glob("*.py"):
                source.write_text(f"{source.read_text()}\n# {version}\n")


def packages_in(folder):
    code = "import importlib.metadata as m\n"
    code += "print(*sorted(f'{d.name}-{d.version}' for d in m.distributions()))"
    return subprocess.check_output([folder / "bin/python", "-IB", "-c", code], text=True).split()


def test_a_virtual_environment_is_kept_up_to_date(bridged_hosts, tmp_path, state_folder):
    with bridged_hosts(7) as hosts, Lan(hosts, tmp_path, 1024) as lan:
        source, everybody = Environment(lan.original), range(1, 7)
        off, killed, edited = 1, 2, 3

        def follow(number, **options):
            words = "join", ticket, lan.copy(number), "--follow", "--id", f"lab-{number}"
            return lan.run(number, *words, **options)

        def stop(program):
            program.process.terminate()
            program.finish()

        def wait_for(version, numbers):
            for number in numbers:
                followers[number].wait_for_output(f"is at version {version},")
                if number != edited:
                    assert not differences(lan.original, lan.copy(number), "--delete", "-O")

        source.install("pip", "1.0")
        source.install("idna", "1.0")
        publisher = lan.run(0, "publish", lan.original)
        ticket = ticket_of(publisher)
        followers = {number: follow(number) for number in everybody}
        wait_for(1, everybody)
        first_head = next(state_folder.rglob("versions/1")).read_bytes().split(b"\n")[0].split()[-1]

        stop(followers[off])
        stop(followers[killed])
        dying = follow(killed, command=[sys.executable, "-P", "-c", DYING])
        own = {
            "homework.txt": "mine",
            "pyvenv.cfg": (lan.original / "pyvenv.cfg").read_text() + "# mine",
        }
        for name, text in own.items():
            (lan.copy(edited) / name).write_text(text)
        next(lan.copy(edited).rglob("idna/core.py")).write_text("my patch")
        source.install("idna", "2.0")
        assert "Published version 2" in lan.run(0, "publish", lan.original).finish().stdout
        wait_for(2, range(3, 7))
        assert re.search("your edit .*idna/core.py", followers[edited].stdout)
        dying.finish(-signal.SIGKILL)
        lan.plug(killed, is_in=False)
        followers[killed] = follow(killed)
        wait_for(2, [killed])
        lan.plug(killed, is_in=True)

        publisher.process.kill()
        publisher.process.wait()
        source.install("pluggy")
        source.install("idna", "3.0")
        publisher = lan.run(0, "publish", lan.original)
        assert ticket_of(publisher) == ticket
        wait_for(3, range(2, 7))
        stop(publisher)
        followers[off] = follow(off)
        wait_for(3, [off])
        assert "The publisher was not reached" in followers[off].stdout
        assert [each for each in packages_in(lan.copy(off)) if "idna" in each] == ["idna-3.0"]

        lan.run(4, ticket, first_head.decode(), command=[sys.executable, "-c", CHEAT]).finish()
        found = lan.run(5, "status", lan.copy(5), "--forget", "cheat", "--json").result()
        assert (found["version"], {each["version"] for each in found["members"]}) == (3, {3})

        lan.run(0, "publish", lan.original, "--rollback").wait_for_output("Published version 4")
        found = lan.run(6, "status", ticket, "--wait", "--json").result()
        assert (found["version"], len(found["members"])) == (4, 7)
        wait_for(4, everybody)
        for folder in (lan.original, *map(lan.copy, everybody)):
            assert packages_in(folder) == ["idna-2.0", "pip-1.0"]
        assert own == {name: (lan.copy(edited) / name).read_text() for name in own}
        assert b"my patch" in {each.read_bytes() for each in lan.copy(edited).rglob("idna/core.py")}
