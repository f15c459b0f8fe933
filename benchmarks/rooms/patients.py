"""The troubled joiner of a room: when each trouble sets in, and when it is lifted."""

import re
from contextlib import ExitStack

from benchmarks.racing.user import hand_over
from mergecast.agents import samples
from mergecast.agents.sharing.names import by_name, new_id
from mergecast.agents.sharing.ticket import Ticket
from support import lan, troubles

_HASHING_SECONDS, _RESTART_SECONDS = 30, 2
_FLOWING_BYTES = 200_000


class Patient(ExitStack):
    """It is on the room's last host. Closing it lifts a trouble that would never let it finish."""

    offload = True
    prefix = ()
    was_felt = True

    def __init__(self, room):
        super().__init__()
        self.room, self.number = room, len(room.hosts) - 1
        self.host, self.folder = room.hosts[-1], room.folders[-1]
        self.member = self.name = None
        self.naming = None
        """The sharer's first line about its trouble, and when that appeared."""

    def prepare(self):
        """Before anything runs."""

    def admit(self, member):
        secret = Ticket.parse(self.room.ticket).secret
        self.member, self.name = member, by_name(new_id(secret, self.host.address, self.folder))

    def afflict(self):
        """Again and again while the trouble lasts."""

    def listen(self):
        line = self.line("slow") or self.line("gone")
        if not self.naming and line and ": " in line:  # The cause follows the colon.
            self.naming = line, self.room.now

    def line(self, word):
        found = re.search(rf"^{word} +{re.escape(self.name)}.*", self.room.sharer.output, re.M)
        return found and found[0]


class SlowLink(Patient):
    def prepare(self):
        troubles.slow_link(self.room.hosts, self.number, "2mbit")


class Loss(Patient):
    offload = False

    def prepare(self):
        troubles.lose_packets(self.host, 0.3)


class _BadDisk(Patient):
    def _attach(self, **slowness):
        self.disk = troubles.Disk(self.folder, self.room.scratch, **slowness)
        self.prefix = self.disk.prefix

    @property
    def was_felt(self):
        return self.disk.was_felt


class HungDisk(_BadDisk):
    _hangs = False

    def prepare(self):
        self._attach()

    def afflict(self):
        if not self._hangs and self.line("joined"):
            self.enter_context(self.disk.hanging())
            self._hangs = True


class SlowHashing(_BadDisk):
    def prepare(self):
        samples.make_up_folder(self.folder, self.room.size, seed=2)
        hand_over(self.folder)
        self._attach(slow_bytes=self.room.size, slow_seconds=_HASHING_SECONDS)


class Restarted(Patient):
    def admit(self, member):
        super().admit(member)
        self._restarts = troubles.Restarts(member.program, self._start_again, _RESTART_SECONDS)

    def afflict(self):
        self._restarts.step()

    def _start_again(self):
        self.member = self.room.join(self.number)
        return self.member.program

    @property
    def was_felt(self):
        return self._restarts.count > 0


class Stopped(Patient):
    was_felt = False
    _received_at_joining = None

    def afflict(self):
        if self.was_felt or self.member.ended or not self.line("joined"):
            return
        try:
            received = lan.bytes_received_by(self.member.process)
        except OSError:  # It has just exited.
            return
        self._received_at_joining = self._received_at_joining or received
        if received > self._received_at_joining + _FLOWING_BYTES:
            self.enter_context(troubles.stopped(self.member.program))
            self.was_felt = True


PATIENTS = {
    "link": SlowLink,
    "loss": Loss,
    "disk": HungDisk,
    "hashing": SlowHashing,
    "restarts": Restarted,
    "stop": Stopped,
}
