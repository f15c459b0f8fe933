"""One simulated machine: a disk that survives restarts, and a driver for the real `Session`."""

import json
import math
from functools import partial

from mergecast.protocol.interface.actions import (
    Concluded,
    Failed,
    Job,
    Multicast,
    Publish,
    Reconnect,
    Subscribe,
)
from mergecast.protocol.interface.events import Agreed, ViewStarted
from mergecast.protocol.interface.links import LinkAction
from mergecast.protocol.session.session import Session
from simulator.bounds import Bounds
from simulator.folders import Disk
from simulator.lines import Line
from simulator.links import Firewall, Links

_DATA_FRAMES = b"\1\1", b"\1\2", b"\1\4", b"\1\5", b"\1\6"
_MOST_ALARMS_AT_ONCE = 2000
_TCP_TIMEOUT = 0.2


class Machine:
    def __init__(self, world, settings, subject, disk=None):
        self.world, self.clock, self.broker = world, world.clock, world.broker
        self.settings, self.subject, self.disk = settings, subject, disk or Disk({}, ())
        self.lag = 0
        """Seconds for which messages gather before it acts on them, as on a busy machine."""
        self.lacks = set()
        """Features that it neither announces nor sees in others, as in an earlier release."""
        self.session = self.connection = self.outcome = None
        self.is_cut_off = self.corrupts = self.is_deaf = False
        self.uplink, self.downlink = Line(self.clock), Line(self.clock)
        self.firewall, self.links, self.bounds = Firewall.NONE, None, None
        self.link_line = None
        """If there is one, what it sends to other members takes this in place of the uplink."""
        self.router = None
        """The line that parts it from the first subnet. No multicast crosses that."""
        self.loss = 0
        """The share of packets that its own link loses."""
        self._rung_at, self._rings = None, 0
        self._held_up = None  # what happens to it while it is frozen
        self._alarm_at = math.inf

    @property
    def is_frozen(self):
        return self._held_up is not None

    def resending_time(self):
        """What a lost packet is to a datagram, a pause is to TCP."""
        return _TCP_TIMEOUT * (self.loss and self.world.rng.random() < self.loss)

    def start(self):
        if not self.session and not self.outcome:
            incarnation = f"{next(self.world.incarnations):024x}"
            self.session = Session(self.settings, incarnation, self.subject, self.clock.now)
            self.world.counters.append(self.session.counters)
            self.links = Links(self, partial(self._wake_for_links, self.session))
            self.bounds = Bounds(self.world)
            self._alarm_at, self._extra_filters = math.inf, []
            self._connect(self.session)

    def crash(self, noticed):
        """If it is not `noticed`, as in a power cut, the broker never sends the will."""
        self.broker.drop(self.connection, will=noticed)
        if self.session:
            self.links.stop(noticed=noticed)
        self.session = self.connection = self._held_up = None
        self.outcome = None if self.settings.stay else self.outcome

    def freeze(self):
        if self.session and not self.is_frozen:
            self._held_up = []

    def thaw(self):
        held_up, self._held_up = self._held_up or [], None
        for event in held_up:
            self._happen(*event)

    def deliver(self, connection, topic, payload, retained):
        def receive(session):
            if connection is self.connection:
                session.receive(topic, self._as_known(topic, payload), retained, self.clock.now)

        if self.lag and self.session and not self.is_frozen:
            receive(self.session)
            self._set_alarm(self.session, self.clock.now + self.lag)
        else:
            self._happen(self.session, receive)

    def hear(self, payloads):
        if self.settings.channel and not self.is_frozen:
            self._happen(self.session, lambda s: s.receive_datagrams(payloads, self.clock.now))

    def lose(self, connection):
        def notice(session):
            if connection is self.connection:
                self.connection = None
                session.disconnected()
                self.clock.after(self.world.rng.random(), self._connect, session)

        self._happen(self.session, notice)

    def _wake_for_links(self, session):
        def take(session):
            for news in self.links.take_news():
                self.world.witness(self, news)
                self.bounds.on_news(news)
                session.on_link(news, self.clock.now)

        self.clock.after(self.lag, self._happen, session, take)

    def _connect(self, session):
        def attempt(session):
            self.connection = self.broker.connect(self, self._filters(session), session.will_topic)
            if self.connection:
                session.connected(
                    self.clock.now,
                    retains=self.broker.retains,
                    largest_payload=self.broker.largest_payload,
                )
            else:
                self.clock.after(self.world.rng.random(), self._connect, session)

        self._happen(session, attempt)

    def _filters(self, session):
        return [*session.subscriptions, *self._extra_filters]

    def _happen(self, session, event):
        if not session or session is not self.session:
            return
        if self.is_frozen:
            self._held_up.append((session, event))
            return
        event(session)
        self._view_before = session.view
        for action in session.advance(self.clock.now):
            if session is self.session:
                self._carry_out(session, action)
        if session is self.session:
            self.bounds.check(session, self.links)
        self._set_alarm(session, session.deadline)

    def _set_alarm(self, session, time):
        if time < self._alarm_at:
            self._alarm_at = time
            self.clock.at(time, self._happen, session, self._ring)

    def _ring(self, session):
        self._rings = self._rings + 1 if self._rung_at == self.clock.now else 0
        self._rung_at = self.clock.now
        assert self._rings < _MOST_ALARMS_AT_ONCE, "stall: a deadline spins"
        if self.clock.now >= self._alarm_at:
            self._alarm_at = math.inf

    def _carry_out(self, session, action):
        if isinstance(action, Publish):
            self._publish(session, action)
        elif isinstance(action, Multicast):
            self.world.on_publish()
            self.broker.multicast(self, action.payloads, self.world.machines)
        elif isinstance(action, LinkAction):
            self.bounds.on_action(action)
            self.links.carry_out(action)
        elif isinstance(action, Job):
            self._run_job(session, action)
        elif isinstance(action, Subscribe):
            self._extra_filters = [action.filter]
            if self.connection:
                self.connection.subscribe(self._filters(session))
        elif isinstance(action, Reconnect):
            self.clock.after(self.world.rng.random(), self.broker.drop, self.connection, True)
            self.lose(self.connection)
        elif isinstance(action, ViewStarted):
            self.world.views.add(action.view)
            if self.connection:
                self.connection.publisher.discard_bulk()
        elif isinstance(action, Agreed):
            # One turn can agree in a view and then start the next.
            is_current = session.view.seating.digest == action.view
            self.world.check_agreement(session.view if is_current else self._view_before)
        elif isinstance(action, Concluded | Failed):
            self._end(session, action)
        self.world.witness(self, action)

    def _run_job(self, session, job):
        result = job.run(self.disk)  # so a crash can come between a write and its report
        self.clock.after(
            self._job_time(session),
            self._happen,
            session,
            lambda s: s.job_done(result, self.clock.now),
        )

    def _job_time(self, _session):
        return self.world.job_time()

    def _publish(self, session, action):
        payload = self._as_known(action.topic, action.payload)
        if self.corrupts and self.world.legible(action.topic, payload)[:2] in _DATA_FRAMES:
            payload = self.world.corrupted(action.topic, payload)
        self.world.on_publish()
        if self.connection:
            options = action.retain, action.bulk, action.paced
            self.broker.publish(self.connection, action.topic, payload, *options)

    def _as_known(self, topic, payload):
        """An announcement without the features that this machine lacks."""
        is_affected = self.lacks and "/agent/" in topic
        if not is_affected or b'"type":"hello"' not in self.world.legible(topic, payload):
            return payload
        seal = self.world.seal
        hello = json.loads(seal.open(topic, payload))
        hello["features"] = [name for name in hello["features"] if name not in self.lacks]
        return seal.close(topic, json.dumps(hello, separators=(",", ":")).encode())

    def _end(self, session, outcome):
        self.outcome = outcome
        if isinstance(outcome, Concluded):
            self.world.check_conclusion(self)
        if isinstance(outcome, Failed) or not self.settings.stay:
            for action in session.leave():
                self._carry_out(session, action)
            if self.connection:
                self.broker.close(self.connection)
            self.links.stop()
            self.session = self.connection = None
