"""A machine that runs `share` or `join`, with a processor and a disk that take their time."""

from dataclasses import replace
from functools import partial

from mergecast.agents.sharing.names import former_runs
from mergecast.protocol.interface.actions import Multicast
from simulator.machine import Machine

_JUST_NOW = 15
_TURN, _EVENT, _ACTION, _DATAGRAM = 1, 0.5, 0.5, 0.02
"""What each costs the processor, in ticks."""


def as_sharer(settings, together=0):
    return replace(
        settings, expect=1, stay=True, keeps=True, is_source=True, cost=0.5, together=together
    )


def as_joiner(settings, *, stays=False):
    return replace(settings, expect=2, patient=True, stay=stays, keeps=stays)


class ShareMachine(Machine):
    def __init__(self, world, settings, subject, disk):
        super().__init__(world, replace(settings, fair=True), subject, disk)
        self.name = settings.id
        self.has_fixed_id = False
        """As with `--id`. Otherwise each run has its own, and the last is given up at once."""
        self.tick = 0
        """Seconds that its processor takes for a turn in which nothing happens."""
        self.disk_time = self.hashing_time = 0
        """Seconds that are added to each job, and to each that checks its copy."""
        self.hung_jobs = None
        """While its disk hangs, the jobs that wait for it."""
        self.messages_heard = 0
        self._started_at, self._runs = None, 0
        self._replaced, self._revision = set(), None
        self._backlog, self._busy_until, self._ticks = [], 0, 0
        self._datagrams = []

    def start(self):
        if self.session or self.outcome:
            return
        now, last, self._started_at = self.clock.now, self._started_at, self.clock.now
        id_ = self.name if self.has_fixed_id else f"{self.name}-000000~{self._runs:04x}"
        is_restart = last is not None and now < last + _JUST_NOW and not self.settings.is_source
        self.settings = replace(self.settings, id=id_, is_restart=is_restart)
        self._runs, self._replaced, self._revision = self._runs + 1, set(), None
        super().start()

    @property
    def is_started_again(self):
        return self._runs > 1

    def deliver(self, connection, topic, payload, retained):
        self.messages_heard += 1
        lag, self._ticks = self.lag, self._ticks + _EVENT
        self.lag = max(lag, self.session.news_pause if self.session else 0)
        super().deliver(connection, topic, payload, retained)
        self.lag = lag

    def hear(self, payloads):
        """Datagrams gather for its `lag`, and the kernel notes when each came."""
        if self.session and self.settings.channel and not self.is_frozen:
            if not self._datagrams:
                self.clock.after(self.lag, self._take_datagrams)
            self._datagrams += ((payload, self.clock.now) for payload in payloads)

    def _take_datagrams(self):
        datagrams, self._datagrams = self._datagrams, []
        if datagrams and self.session:
            payloads, times = zip(*datagrams, strict=True)
            self._ticks += _DATAGRAM * len(payloads)
            self._happen(
                self.session, lambda s: s.receive_datagrams(payloads, self.clock.now, times)
            )

    def free_the_disk(self):
        jobs, self.hung_jobs = self.hung_jobs, None
        for session, job in jobs or ():
            if session is self.session:
                self._run_job(session, job)

    def _happen(self, session, event):
        """What comes while the processor is busy waits, and shares the next turn."""
        if not session or session is not self.session:
            return
        self._backlog.append((session, event))
        if self.clock.now >= self._busy_until:
            self._take_turn()
        elif len(self._backlog) == 1:
            self.clock.at(self._busy_until, self._take_turn)

    def _take_turn(self):
        events = [event for session, event in self._backlog if session is self.session]
        self._backlog = []
        if events:
            super()._happen(self.session, partial(self._report, events))
            self._busy_until = self.clock.now + self.tick * (_TURN + self._ticks)
            self._ticks = 0

    def _report(self, events, session):
        for event in events:
            event(session)
        if self._revision != session.revision:
            self._revision = session.revision
            self._give_up_former_runs(session)

    def _give_up_former_runs(self, session):
        """As `Room` does."""
        for run in former_runs(session.announcements):
            if run != session.me and run not in self._replaced:
                self._replaced.add(run)
                session.give_up_on(run, "was restarted", self.clock.now)

    def _carry_out(self, session, action):
        is_multicast = isinstance(action, Multicast)
        self._ticks += _DATAGRAM * len(action.payloads) if is_multicast else _ACTION
        super()._carry_out(session, action)

    def _run_job(self, session, job):
        if self.hung_jobs is None:
            super()._run_job(session, job)
        else:
            self.hung_jobs.append((session, job))

    def _job_time(self, session):
        hashing = 0 if session.folder.is_ready else self.hashing_time
        return super()._job_time(session) + self.tick + self.disk_time + hashing


def name_of(id_):
    return id_.partition("-")[0]
