"""A publisher and its followers at a bulletin, with faults and a dishonest ticket holder.

Transfers are the other worlds' business. Here one takes a while, if somebody serves its manifest.
"""

import math
import random

from mergecast.protocol.messages.cipher import Cipher
from mergecast.protocol.messages.topics import Address, Topics, incarnation
from mergecast.protocol.versions import notes
from mergecast.protocol.versions.bulletin import HEARTBEAT, Bulletin, Keys
from mergecast.protocol.versions.duties import Duties
from mergecast.protocol.versions.heads import Signer
from mergecast.protocol.versions.notes import Posting, RegisterEntry
from mergecast.protocol.versions.register import Register
from simulator.network import Clock

SWARM, KEY, SIGNER, FORGER = "room", b"key", Signer(bytes(32)), Signer(bytes([1]) * 32)
STORM, CALM = 120.0, 12 * HEARTBEAT


class Member:
    def __init__(self, world, name, *, publishes=False):
        self.world, self.name, self.publishes = world, name, publishes
        self.head = self.applied = self.bulletin = self.duty = None
        self.entries, self.skew = [], world.rng.uniform(-1e5, 1e5)
        self.is_connected, self._alarm, self._arrives_at = False, math.inf, 0

    def start(self):
        if self.bulletin:
            return
        world, keys = (
            self.world,
            Keys(SWARM, KEY, SIGNER.public_key, SIGNER if self.publishes else None),
        )
        run = incarnation(int(1000 * self.time()), world.rng.randbytes(6))
        entry = RegisterEntry(name=self.name, publishes=self.publishes).holding(
            self.applied, (), ()
        )
        posting, register = Posting(entry=entry, stays=True), Register(self.entries)
        self.bulletin, self.duties = (
            Bulletin(keys, run, posting, self.head, register, self.time),
            Duties(),
        )
        self.connect()

    def time(self):
        return 1e9 + self.skew + self.world.clock.now

    def connect(self):
        if self.bulletin and not self.is_connected:
            self.is_connected = True
            self.bulletin.connected(self.world.clock.now)
            self.advance()

    def lose_broker(self, *, is_noticed=True):
        if self.is_connected:
            self.is_connected = False
            self.bulletin.disconnected()
            if is_noticed:
                self.world.route(self.bulletin.will_topic, b"")
            self.world.clock.after(self.world.rng.uniform(0.1, 5), self.connect)

    def stop(self, *, is_killed):
        if self.bulletin:
            for action in [] if is_killed else self.bulletin.leave():
                self.world.route(action.topic, action.payload)
            self.lose_broker(is_noticed=self.world.rng.random() < 0.8)
            self.entries = list(self.bulletin.register.entries.values())
            self.bulletin = self.duty = None

    def hear(self, topic, payload):
        """MQTT keeps the order."""
        prefixes = (each.removesuffix("+/+") for each in self.bulletin.subscriptions)
        if topic.startswith(tuple(prefixes)):
            clock, bulletin = self.world.clock, self.bulletin
            self._arrives_at = max(self._arrives_at, clock.now + self.world.rng.uniform(0, 0.05))
            clock.at(self._arrives_at, self._deliver, bulletin, topic, payload)

    def _deliver(self, bulletin, topic, payload):
        if bulletin is self.bulletin and self.is_connected:
            bulletin.receive(topic, payload, False, self.world.clock.now)
            self.advance()

    def advance(self):
        bulletin, world, now = self.bulletin, self.world, self.world.clock.now
        if not bulletin:
            return
        assert bulletin.head in (None, *world.heads), f"{self.name} took a forged head"
        assert not self.head or _rank(bulletin.head) >= _rank(self.head), f"{self.name} went back"
        if bulletin.publisher:
            assert bulletin.publisher.run in world.publishers_runs, (
                f"{self.name} took a false voucher"
            )
        self.head = bulletin.head
        if not self.publishes:
            self._do_duty(now)
        entry = bulletin.posting.entry.holding(self.applied, (), ())
        wants = self.duty.manifest if self.duty and self.duty.head else None
        bulletin.post(entry=entry, wants=wants, **({} if wants else {"activity": "idle"}))
        for action in bulletin.advance(now):
            world.route(action.topic, action.payload)
        if (deadline := min(bulletin.deadline, self.duties.deadline)) < self._alarm:
            self._alarm = deadline
            world.clock.at(deadline, self._ring)

    def _ring(self):
        self._alarm = math.inf
        self.advance()

    def _do_duty(self, now):
        due = self.head if self.head != self.applied else None
        if (duty := self.duties.choose(self.bulletin, due, now)) != self.duty:
            self.duty = duty
            if duty and duty.head:
                self.world.clock.after(self.world.rng.uniform(0.1, 3), self._try_to_fetch, duty)

    def _try_to_fetch(self, duty):
        if duty is not self.duty and duty != self.duty:
            return
        if any(each.serves(duty.manifest) for each in self.world.members):
            self.applied = duty.head
        else:
            self.bulletin.post(activity="stalled")
            self.world.clock.after(2, self._try_to_fetch, duty)
        self.advance()

    def serves(self, manifest):
        is_there = self.is_connected and self.applied and self.applied.manifest == manifest
        if self.publishes:
            return is_there and not self.world.has_changed_files
        return is_there and self.duty == (manifest, None)


class BulletinWorld:
    def __init__(self, seed):
        self.rng, self.clock = random.Random(seed), Clock()
        self.heads, self.publishers_runs, self.recorded, self.forgotten = [], set(), [], set()
        self.loss, self.has_changed_files = self.rng.choice([0, 0, 0.1]), False
        self.publisher = Member(self, "publisher", publishes=True)
        self.followers = [Member(self, str(n)) for n in range(self.rng.randint(2, 7))]
        self.members = [self.publisher, *self.followers]
        self._cheat = Address("member", "f" * 24)
        self._cipher, self._seq = Cipher(KEY, SWARM, self._cheat), 0

    def route(self, topic, payload):
        self.recorded.append((topic, payload))
        for member in self.members:
            if member.is_connected and self.rng.random() >= self.loss:
                member.hear(topic, payload)

    def run(self):
        faults = [self._publish, self._restart, self._restart, self._move_broker, self._cheat_once]
        for _ in range(self.rng.randint(10, 30)):
            self.clock.at(self.rng.uniform(0, STORM), self.rng.choice(faults))
        for member in self.members:
            self._start(member)
        self._publish()
        self.clock.run(STORM + 20)
        self._catch_up_without_the_publisher()
        self._forget_one()
        return self

    def _catch_up_without_the_publisher(self):
        """One follower has the last version. The others get it from that one."""
        self.loss, (first, *others) = 0, self.followers
        for member in others:
            member.stop(is_killed=True)
        self._start(first)
        self._publish()
        self.clock.run(self.clock.now + CALM, lambda: first.applied == self.heads[-1])
        self.has_changed_files = self.rng.random() < 0.5
        if not self.has_changed_files:
            self.publisher.stop(is_killed=True)
        for member in others:
            self._start(member)
        self.clock.run(self.clock.now + CALM)
        for member in self.followers:
            assert member.applied == self.heads[-1], f"{member.name} stayed behind"
            assert not member.duty, f"{member.name} never came to rest"
            known = {e.name: e.version for e in member.bulletin.register.entries.values()}
            wanted = {each.name: len(self.heads) for each in self.members}
            assert known == wanted, f"{member.name} has a wrong register"

    def _forget_one(self):
        """A member that was off at the time must not bring it back."""
        self.followers.append(late := Member(self, "late"))
        self.members.append(late)
        first, gone, *_ = self.followers
        self._start(late)
        self.clock.run(self.clock.now + 10)
        for member in (late, gone):
            member.stop(is_killed=False)
        self.clock.run(self.clock.now + 1)
        first.bulletin.forget(gone.name)
        first.advance()
        self._start(late)
        self.clock.run(self.clock.now + 10)
        assert all(m.bulletin.register.entries[gone.name, ""].forgotten for m in (first, late))
        self._start(gone)
        self.clock.run(self.clock.now + 2 * HEARTBEAT)
        assert not first.bulletin.register.entries[gone.name, ""].forgotten, (
            "it is never listed again"
        )

    def _start(self, member):
        member.start()
        if member.publishes:
            self.publishers_runs.add(member.bulletin.run)

    def _publish(self):
        self._start(self.publisher)
        head = SIGNER.head(
            len(self.heads) + 1, int(self.publisher.time()), self.rng.randbytes(32).hex()
        )
        self.heads.append(head)
        self.publisher.applied = head
        self.publisher.bulletin.offer(head)
        self.publisher.advance()

    def _restart(self):
        member = self.rng.choice(self.members)
        member.stop(is_killed=self.rng.random() < 0.5)
        member.skew += self.rng.choice([0, 0, -1000])
        self.clock.after(self.rng.uniform(0, 15), self._start, member)

    def _move_broker(self):
        for member in self.members:
            member.lose_broker(is_noticed=False)

    def _cheat_once(self):
        """It forges a head, offers an old one, poses as the publisher, and replays what it saw."""
        topic, run, last = Topics(SWARM).of(self._cheat), self._cheat.incarnation, self.heads[-1]
        forged = FORGER.head(last.version + 1, last.time, last.manifest)
        heads = forged, last.model_copy(update={"version": 99}), self.rng.choice(self.heads)
        said = [{"type": "card", "head": head} for head in heads]
        for member in (each for each in self.members if each.bulletin):
            signature = FORGER.voucher(run, member.bulletin.run, member.bulletin.highest)
            said.append({"type": "voucher", "signature": signature})
        for fields in said:
            self._seq += 1
            note = notes.NOTE.validate_python({"v": 1, "seq": self._seq, "run": run, **fields})
            self.route(topic, self._cipher.close(topic, notes.encode(note)))
        for each in self.rng.sample(self.recorded, min(20, len(self.recorded))):
            self.route(*each)


def _rank(head):
    return head.version if head else 0
