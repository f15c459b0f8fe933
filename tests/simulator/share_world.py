"""A share under faults: a sharer that keeps everything, and joiners that come and go."""

from dataclasses import replace
from functools import partial
from unittest.mock import patch

from mergecast.protocol.interface.actions import Concluded, Publish
from mergecast.protocol.interface.channel import Channel
from mergecast.protocol.interface.events import Recovered
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT, Settings
from mergecast.protocol.limits import MAX_FEW
from mergecast.protocol.messages.models import DIRECT, GROUPS
from mergecast.protocol.pulling import sparing
from mergecast.protocol.session.lifecycle import Phase
from simulator.cast import GROUP, PEER_TIMEOUT, PIECE
from simulator.folders import Disk, make_up_contents, make_up_folder
from simulator.lines import Line
from simulator.links import Firewall
from simulator.network import Weather
from simulator.pulling_world import PullingWorld, with_links
from simulator.sharing import ShareMachine, as_joiner, as_sharer
from simulator.troubles import TROUBLES, afflict
from simulator.world import TIME_TO_HEAL

_TIME_TO_SETTLE, _MOST_IDLE_MESSAGES = 20, 4
_HEALED_RATE = 1e6
_ODDS = {"old": 6, "no pulls": 3, "walled": 3, "stays": 1, "late": 1, "part": 3, "rejoins": 1}


class ShareWorld(PullingWorld):
    KEYS = None, b"key", b"key"
    slow_rate = 100e3

    def populate(self, scale):
        rng = self.rng
        sizes = [rng.choice([0, 9, 20, PIECE, 150]) for _ in range(rng.randint(0, 3))]
        contents = make_up_contents(rng, [*sizes, PIECE * rng.choice(scale.pieces)], PIECE)
        self.layout, self.truth = make_up_folder(contents, PIECE, 2)
        self.broker.retains = rng.random() < 0.85
        self.broker.largest_payload = scale.largest_payload if rng.random() < 0.2 else None
        if rng.random() < 0.3:
            self.broker.group_line = Line(self.clock, rng.choice([50e3, 1e6]))
        self._checked_asides, self._published, self._waiting_lies = set(), 0, []

        count = rng.choice(scale.agents)
        # A crowd that woke for each message would take long to simulate.
        self._lags = (0.02, 0.05) if count > MAX_FEW else (0, 0, 0.005, 0.05)
        self._channel = Channel.parse(GROUP) if rng.random() < 0.9 else None
        # Each is the chance that one joiner is so.
        self._oddity = {name: rng.choice([0] * odds + [0.3]) for name, odds in _ODDS.items()}
        copies = [[], self._some_extents(), list(self.truth)]
        self._copies = rng.choice([copies[:1], copies[:1], copies[:2], copies, [*copies, None]])
        self._pull_seconds = rng.choice([0.1, 4, 10, 20])
        together = rng.choice([0, 0, count, rng.randint(2, count)])
        self.keeper = self._machine(0, lambda s: as_sharer(s, together), self.truth)
        self.machines = [self.keeper, *map(self._joiner, range(1, count))]
        self.machines[-1].corrupts = rng.random() < 0.1

    def _some_extents(self):
        share = self.rng.choice([0.5, 0.9])
        return [extent for extent in self.truth if self.rng.random() < share]

    def _is(self, oddity):
        return self.rng.random() < self._oddity[oddity]

    def _machine(self, number, role, held):
        rng, manifest = self.rng, self.layout.manifest
        settings = Settings(
            swarm="s",
            id=str(number),
            peer_timeout=PEER_TIMEOUT,
            key=self.key,
            encrypt=self.encrypts,
            channel=self._channel,
        )
        has_pulls = not self._is("no pulls")
        settings = role(with_links(settings, "auto") if has_pulls else settings)
        subject = manifest.digest if number else manifest
        machine = ShareMachine(self, settings, subject, Disk(self.truth, held))
        machine.lacks = set() if has_pulls or rng.random() < 0.5 else {DIRECT}
        machine.has_fixed_id, machine.lag = rng.random() < 0.2, rng.choice(self._lags)
        machine.firewall = rng.choice(list(Firewall)) if self._is("walled") else Firewall.NONE
        bits = 8 * 150 * self.layout.piece_count
        machine.link_line = Line(self.clock, max(2000, bits / self._pull_seconds))
        return machine

    def _joiner(self, number):
        rng, stays = self.rng, self._is("stays")
        held = rng.choice(self._copies)
        held = self._some_extents() if held is None else held
        machine = self._machine(number, lambda s: as_joiner(s, stays=stays), held)
        if self._is("old"):
            machine.lacks.add(GROUPS)
            machine.settings = replace(machine.settings, keeps=False)
        machine.settings = replace(machine.settings, rejoins=self._is("rejoins"))
        if self._is("part"):
            files = range(len(self.layout.manifest.files))
            machine.disk.keep_only(self.layout, rng.sample(files, -(-len(files) // 2)))
        lacked = [extent for extent in self.truth if extent not in machine.disk.extents]
        if lacked and rng.random() < 0.02:
            machine.disk.unwritable.add(rng.choice(lacked))
        return machine

    def run(self):
        """In some worlds, these few bytes count as a large folder on a fast network."""
        scaled = {"SMALL_GAP": 2 * PIECE, "WIRED_RATE": 1}
        with patch.dict(vars(sparing), scaled if self.rng.random() < 0.4 else {}):
            self._run()

    def _run(self):
        unrest = self.rng.choice([3, 8, 8, 20])
        self._plan_unrest(unrest)
        self.clock.run(until=unrest)
        self._heal()
        # Only its timeout ends the wait of a joiner for pieces that nobody holds.
        due = self._obtainable()
        seconds = TIME_TO_HEAL + (2 * DEFAULT_TIMEOUT if due < self.truth.keys() else 0)
        self.clock.run(unrest + seconds, self._is_complete, most_steps=2_000_000)
        assert self._is_complete(), f"stall: {self._unfinished()} did not finish after healing"
        for machine in self.machines:
            if machine.outcome and due:
                assert isinstance(machine.outcome, Concluded), f"stall: {machine.outcome}"
                lacked = due - machine.disk.extents.keys() - machine.disk.unwritable
                lacked -= machine.disk.unwanted
                assert not lacked, f"unsafe: {machine.name} ended without what a keeper had"
        self._check_that_it_settles()

    def _plan_unrest(self, unrest):
        rng, clock, machines = self.rng, self.clock, self.machines
        if rng.random() < 0.5:
            self.broker.weather = Weather(
                rng.choice([0.01, 0.1, 0.4]), *(rng.choice([0, 0, 0.05, 0.2]) for _ in range(3))
            )
        for machine in machines:
            is_late = machine is not self.keeper and self._is("late")
            clock.at(rng.uniform(0, unrest if is_late else 0.2), machine.start)
        faults = [self._crash, self._crash, self._freeze, self._cut_off, self._take_broker_down]
        faults += [self._lie, self._spoil, self._harm_link]
        for _ in range(rng.choice([0, 1, 2, 4])):
            victim = self.keeper if rng.random() < 0.2 else rng.choice(machines)
            clock.at(rng.uniform(0, min(unrest, 6)), rng.choice(faults), victim, unrest)
        for victim in rng.sample(machines, min(len(machines), rng.choice([0, 1, 1, 2, 3]))):
            start = rng.choice([0, rng.uniform(0, min(unrest, 6))])
            seconds = rng.choice([1, 1, rng.random()]) * (unrest - start)
            clock.at(start, self._afflict, victim, rng.choice(TROUBLES), seconds)

    def _afflict(self, machine, trouble, seconds):
        self.note([machine.session and f"trouble: {trouble.__name__.replace('_', ' ')}"])
        afflict(machine, trouble, seconds)

    def _lie(self, machine, unrest):
        """One that has no view to lie in waits until somebody is about to step aside."""
        if machine.session and machine.session.view:
            super()._lie(machine, unrest)
        else:
            self._waiting_lies.append(partial(super()._lie, machine, unrest))

    def _harm_link(self, machine, _):
        self.rng.choice([self._break_link, self._stall_link])(machine)

    def _heal(self):
        """A sharer may stay dead. One that is started again holds no start for those who left."""
        self.trace(None, "healed")
        self.broker.weather, self.broker.is_up = Weather(), True
        keeper = self.keeper
        is_held = keeper.session and keeper.session.folder.role.awaits
        if is_held and any(m.outcome and not m.session for m in self.machines):
            keeper.crash(noticed=True)
            is_held = False
        if not is_held:
            keeper.settings = replace(keeper.settings, together=0)
        for machine in self.machines:
            machine.is_cut_off = False
            machine.thaw()
            machine.link_line.set_rate(_HEALED_RATE)
            if is_held or self.rng.random() < 0.6:
                machine.start()
        self.note([not keeper.session and "groups: the sharer stays dead"])

    def _obtainable(self):
        """What the honest members that stay hold for sure. Any other may leave with its pieces."""
        if all(m.session.folder.is_fetching for m in self.machines if m.session):
            return set()  # Without the manifest, nobody knows what it holds.
        staying = [m for m in self.machines if m.session and m.settings.stay and not m.corrupts]
        spoiled = set().union(*(machine.disk.spoiled for machine in self.machines))
        packets = [set(packet) for packet in self.layout.packets]
        lost = set().union(*(packet for packet in packets if packet & spoiled))
        whole = (m for m in staying if m.disk.extents.keys() == self.truth.keys())
        return self.truth.keys() - lost if any(whole) else set()

    def _unfinished(self):
        return [m.name for m in self.machines if m.session and not self._is_at_rest(m)]

    def _is_at_rest(self, machine):
        session = machine.session
        is_concluded = (
            session.is_idle if machine is self.keeper else session.phase is Phase.CONCLUDED
        )
        # A sharer that was started again may hold the start for members that have finished since.
        holds_in_vain = (
            machine is self.keeper and machine.is_started_again and self._are_too_few_left()
        )
        return machine.settings.stay and (is_concluded or holds_in_vain)

    def _are_too_few_left(self):
        return self.keeper.session.folder.role.awaits > sum(bool(m.session) for m in self.machines)

    def _is_complete(self):
        return all(self._is_at_rest(machine) for machine in self.machines if machine.session)

    def _check_that_it_settles(self):
        """Those that stay only remind each other that they are there."""
        self.clock.run(self.clock.now + _TIME_TO_SETTLE)
        self.trace(None, "settled")
        before = self._published
        self.clock.run(self.clock.now + 3 * PEER_TIMEOUT)
        staying = sum(bool(machine.session) for machine in self.machines)
        assert self._is_complete(), f"stall: {self._unfinished()} did not stay at rest"
        assert self._published - before <= _MOST_IDLE_MESSAGES * staying, "stall: idle chatter"

    def witness(self, machine, action):
        super().witness(machine, action)
        if isinstance(action, Publish) and (session := machine.session):
            self._published += 1
            if session.folder.role.aside and session.me not in self._checked_asides:
                self._checked_asides.add(session.me)
                assert session.folder.is_complete, "unsafe: it stepped aside before it was whole"
                self.check_conclusion(machine)
        elif isinstance(action, Recovered) and action.done == action.total and self._waiting_lies:
            self._waiting_lies.pop()()

    def _check_that_nothing_is_left(self, machine, claimed):
        """A joiner is patient, so `run` can demand more: all that a keeper holds."""
        disk = machine.disk
        assert all(map(disk.holds, claimed - disk.spoiled)), "unsafe: it claims a wrong copy"
