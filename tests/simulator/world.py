"""One seeded scenario: faults with safety checked throughout, then healing, then completion."""

import random
from dataclasses import replace
from itertools import count

from mergecast.protocol import Instance, PlanError, bitmaps, verify
from mergecast.protocol.interface.actions import Concluded, Failed, Multicast, Publish
from mergecast.protocol.messages import codec
from mergecast.protocol.messages.cipher import Cipher
from mergecast.protocol.messages.models import Accept
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.session.lifecycle import Phase
from simulator import watching
from simulator.cast import PEER_TIMEOUT, SMALL, TIMEOUT, Cast
from simulator.network import Broker, Clock, Weather

TIME_TO_HEAL = 45


class World:
    KEYS = None, None, b"key"

    def __init__(self, seed, verbose, scale=SMALL, may_encrypt=False):
        self.rng = rng = random.Random(seed)
        self.verbose, self.clock, self.incarnations = verbose, Clock(), count(1)
        self.broker = Broker(self.clock, rng)
        self._usual_job_time, self._slow_jobs = rng.choice([0.01, 0.3]), rng.random() < 0.1
        self.views, self.reached, self.counters = set(), set(), []
        self.plans, self._faults, self._publishes = {}, [], count()
        self.stay, self.key = rng.random() < 0.6, rng.choice(self.KEYS)
        self.encrypts, self._nonces = bool(may_encrypt and self.key), set()
        self._cipher = self.encrypts and Cipher(self.key, "s", Address("the world", ""))
        self.most_unsent = 1024 * 1024
        """Bytes that wait on a link before it counts as congested."""
        self.populate(scale)

    @property
    def seal(self):
        """With it, the world reads and writes as a holder of the key."""
        return self._cipher or Seal(self.key)

    def legible(self, topic, payload):
        return self.seal.open(topic, payload) if self.encrypts and payload else payload

    def populate(self, scale, cast=None):
        cast = cast or Cast(self, scale)
        self.layout, self.truth, self.machines = cast.layout, cast.truth, cast.machines()
        self.broker.retains = self.rng.random() < 0.85
        self.broker.largest_payload = scale.largest_payload if self.rng.random() < 0.3 else None

    def run(self):
        rng, clock = self.rng, self.clock
        unrest = rng.choice([2, 6, 9])
        self.broker.weather = Weather(
            rng.choice([0.01, 0.1, 0.4]), *(rng.choice([0, 0, 0.05, 0.2]) for _ in range(3))
        )
        for machine in self.machines:
            clock.at(rng.choice([0, 0, 0, rng.uniform(0, unrest / 2)]), machine.start)
        faults = [self._crash, self._crash, self._freeze, self._cut_off, self._take_broker_down]
        faults += [self._lie, self._spoil] if self.truth else [self._lie]
        size = len(self.machines) * max(1, len(self.machines) // 4)
        span = (2 * size, 9 * size) if self.layout else (size, 4 * size)
        moments = sorted((rng.randrange(*span) for _ in range(rng.randint(1, 4))), reverse=True)
        self._faults = [
            (at, rng.choice(faults), rng.choice(self.machines), unrest) for at in moments
        ]
        if rng.random() < 0.3:  # Some have finished by then, and others have yet to hear of it.
            clock.run(unrest, lambda: any(machine.outcome for machine in self.machines))
            if clock.now < unrest:
                rng.choice(faults)(rng.choice(self.machines), unrest)
        clock.run(until=unrest)

        self._faults.clear()
        self.trace(None, "healed")
        self.broker.weather, self.broker.is_up = Weather(), True
        for machine in self.machines:
            machine.is_cut_off = False
            machine.thaw()
        clock.run(unrest + TIME_TO_HEAL, self._is_complete)
        if not self._is_complete() and not any(m.session and m.session.view for m in self.machines):
            for machine in self.machines:  # the survivors rightly wait for the expected number
                machine.start()
            clock.run(clock.now + TIME_TO_HEAL + TIMEOUT, self._is_complete)
        assert self._is_complete(), "stall: the swarm did not finish after healing"
        self._check_outcomes()

    def witness(self, machine, action):
        if self.encrypts:
            self._check_nonces(action)
            if isinstance(action, Publish):
                action = replace(action, payload=self.legible(action.topic, action.payload))
        self.trace(machine, action)
        self.note(watching.of_action(machine, action))

    def note(self, paths):
        """Anything false stands for a path that was not taken."""
        self.reached.update(filter(None, paths))

    def trace(self, machine, action):
        if self.verbose:
            text = action.payload[:240] if isinstance(action, Publish) else str(action)[:240]
            print(f"{self.clock.now:7.3f} {machine.settings.id if machine else '*'} {text}")

    def job_time(self):
        """In some worlds, one job takes longer than peers will wait for a move."""
        if self._slow_jobs and self.rng.random() < 0.1:
            self._slow_jobs = False
            return 4 * PEER_TIMEOUT
        return self._usual_job_time * self.rng.random()

    def on_publish(self):
        """Faults are timed by publishes, since by the clock most would come after all is over."""
        number = next(self._publishes)
        while self._faults and self._faults[-1][0] <= number:
            self.clock.after(0, *self._faults.pop()[1:])

    def corrupted(self, topic, payload):
        """By a key holder, so that only the hashes can tell."""
        body = bytearray(self.seal.open(topic, payload))
        body[-1] ^= 1 + self.rng.randrange(255)
        return self.seal.close(topic, bytes(body))

    # Safety

    def check_agreement(self, view):
        plans = view.negotiator.plans()
        agreed = (plans, tuple(view.negotiator.seeds))
        if view.seating.digest not in self.plans:
            for has_sets, plan in zip(view.negotiator._scheme.problems, plans, strict=True):
                instance = Instance(view.seating.ids, tuple(has_sets))
                try:
                    verify(instance, _for_all(instance, plan))
                except PlanError as error:
                    raise AssertionError(f"unsafe: a wrong plan was agreed: {error}") from None
        assert self.plans.setdefault(view.seating.digest, agreed) == agreed, (
            "unsafe: plans differ in a view"
        )

    def _check_nonces(self, action):
        """Each stands with the start of its salt, and so for its key."""
        used = [each[:9] for each in action.payloads] if isinstance(action, Multicast) else []
        if isinstance(action, Publish) and action.payload:
            used.append(action.payload[:4] + action.payload[16:21])
        for nonce in used:
            assert nonce not in self._nonces, "unsafe: a nonce came twice under one key"
            self._nonces.add(nonce)

    def check_conclusion(self, machine):
        if not self.layout:
            return
        session, disk = machine.session, machine.disk
        claimed = self._extents(session.folder.ledger.has)
        assert claimed <= disk.extents.keys(), "unsafe: it claims data that is not on its disk"
        assert not claimed & disk.known_bad, "unsafe: it claims data that it knew to be disturbed"
        incomplete = set(self.layout.incomplete_files(session.folder.ledger.has))
        assert disk.unsynced <= incomplete, "unsafe: it concluded before syncing"
        self._check_that_nothing_is_left(machine, claimed)

    def _check_that_nothing_is_left(self, machine, claimed):
        holders = {m.settings.id: m for m in self.machines if not m.corrupts}
        instance, disk = machine.session.view.instance, machine.disk
        for id_, has in zip(instance.clients, instance.has_sets, strict=True):
            if holder := holders.get(id_):
                due = self._extents(has, without=holder.disk.spoiled) - disk.unwritable
                assert due - disk.unwanted <= claimed, "unsafe: it gave up on data too soon"

    # Completion

    def _is_complete(self):
        running = [machine for machine in self.machines if machine.session]
        if not self.stay or not running:
            return not running
        views = [machine.session.view for machine in running]
        addresses = {machine.session.me for machine in running}
        return (
            all(machine.session.phase is Phase.CONCLUDED for machine in running)
            and all(addresses <= view.seating.seats.keys() for view in views)
            and len({view.seating.digest for view in views}) == 1
        )

    def _check_outcomes(self):
        anyone_left = any(isinstance(m.outcome, Concluded) for m in self.machines) and not self.stay
        for machine in self.machines:
            if isinstance(machine.outcome, Failed):
                # Coming back to find that the others have finished and gone is no fault.
                cause = str(machine.outcome.error)
                is_alone = "waiting for peers" in cause or "has the manifest" in cause
                assert anyone_left and is_alone, f"stall: {cause}"  # noqa: PT018

    # The scenario

    def _extents(self, has, without=frozenset()):
        """Of the packets in `has`, but for those that hold any of `without`."""
        packets = (self.layout.packets[number] for number in bitmaps.to_numbers(has))
        return {extent for packet in packets if without.isdisjoint(packet) for extent in packet}

    def _lie(self, machine, unrest):
        """Its last word is a wrong acceptance. A liar that stays can rightly stall a swarm."""

        def lie():
            if (session := machine.session) and session.view and self.clock.now < unrest:
                self.trace(machine, "lies")
                wrong = Accept(view=session.view.seating.digest, plan="0" * 32, seeds=(15,) * 9)
                topic, body = session.will_topic, codec.encode(wrong, 1 << 40)
                self.broker.route(topic, self.seal.close(topic, body), False)
                self._crash(machine, unrest)

        self.clock.after(self.rng.choice([0, 0, self.rng.uniform(0, unrest / 2)]), lie)

    def _spoil(self, machine, _):
        if held := list(machine.disk.extents):
            extent, silently = self.rng.choice(held), self.rng.random() < 0.5
            self.trace(machine, f"has {extent} go bad, {silently=}")
            machine.disk.spoil(extent, silently=silently)

    def _crash(self, machine, unrest):
        self.trace(machine, "crashes")
        machine.crash(noticed=self.rng.random() < 0.5)
        if self.rng.random() < 0.6:
            self.clock.at(self.rng.uniform(self.clock.now, unrest), machine.start)

    def _freeze(self, machine, unrest):
        self.trace(machine, "freezes")
        machine.freeze()
        self.clock.after(self.rng.uniform(0, unrest), machine.thaw)

    def _cut_off(self, machine, unrest):
        self.trace(machine, "is cut off")
        machine.is_cut_off = True
        self.clock.after(self.rng.uniform(0, unrest), setattr, machine, "is_cut_off", False)

    def _take_broker_down(self, _, unrest):
        self.trace(None, "the broker goes down")
        self.broker.go_down(keep_retained=self.rng.random() < 0.5)
        self.clock.after(self.rng.uniform(0, unrest), setattr, self.broker, "is_up", True)


def _for_all(instance, plan):
    """The speakers' plan as one for the whole view, where the rest send nothing.

    Each of those joins the certificate beside a speaker with its has-set. Without one it is left
    out, and then the certificate proves nothing.
    """
    has_sets = dict(zip(instance.clients, instance.has_sets, strict=True))
    parts = [list(part) for part in plan.certificate]
    part_holding = {has_sets[id_]: part for part in parts for id_ in part}
    for id_ in instance.clients:
        if id_ not in plan.rates:
            part_holding.get(has_sets[id_], []).append(id_)
    rates = {id_: plan.rates.get(id_, 0) for id_ in instance.clients}
    return replace(plan, rates=rates, certificate=tuple(map(tuple, parts)))
