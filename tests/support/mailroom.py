"""A stand-in for the broker, where the test picks which message arrives next."""

import json
from collections import defaultdict, deque

from mergecast.protocol import Instance
from mergecast.protocol.interface.actions import Concluded, Failed, Publish
from mergecast.protocol.interface.settings import Settings
from mergecast.protocol.session.session import Session


class Mailroom:
    """Keeps order for each topic and receiver, as MQTT does, and no other."""

    def __init__(self):
        self.now = 0.0
        self.sessions = {}
        self.outcomes = {}
        self.events = defaultdict(list)
        self.queues = defaultdict(deque)
        self.retained = {}
        self.published = []
        self.tamper = lambda sender, message: message
        self._started = 0
        self._keyed = set()

    @classmethod
    def of(cls, holdings, **settings):
        room, instance = cls(), Instance.of(holdings)
        for client, has in zip(instance.clients, instance.has_sets, strict=True):
            room.join(client, has, **{"expect": len(holdings), **settings})
        return room

    def join(self, client, has, name=None, **settings):
        self._started += 1
        name = name or client
        settings = Settings(swarm="test", id=client, **settings)
        if settings.key:
            self._keyed.add(name)
        session = self.sessions[name] = Session(settings, f"{self._started:024x}", has, self.now)
        for topic, payload in self.retained.items():
            self.queues[name, topic].append((payload, True))
        session.connected(self.now)
        self._advance(name)

    def freeze(self, name):
        return self.sessions.pop(name)

    def kill(self, name):
        self.publish(Publish(self.freeze(name).will_topic, b"", retain=True))

    def publish(self, action):
        self.published.append(action)
        if action.retain and action.payload:
            self.retained[action.topic] = action.payload
        elif action.retain:
            self.retained.pop(action.topic, None)
        for name in self.sessions:
            self.queues[name, action.topic].append((action.payload, False))

    def deliver(self, key, again=False, lost=False):
        name, topic = key
        payload, retained = self.queues[key][0] if again else self.queues[key].popleft()
        if not self.queues[key]:
            del self.queues[key]
        if name in self.sessions and not lost:
            self.sessions[name].receive(topic, payload, retained, self.now)
            self._advance(name)

    def drain(self, rng=None, duplicates=0.0):
        while self.queues:
            key = rng.choice(list(self.queues)) if rng else next(iter(self.queues))
            self.deliver(key, again=bool(rng) and rng.random() < duplicates)

    def run(self, until=1000.0):
        """Deliver everything, and let time pass whenever nothing is left to deliver."""
        self.drain()
        while self.sessions and self.now < until:
            self.now = min(until, *(session.deadline for session in self.sessions.values()))
            for name in list(self.sessions):
                self._advance(name)
            self.drain()
        return self.outcomes

    def _advance(self, name):
        for action in self.sessions[name].advance(self.now):
            if isinstance(action, Publish):
                self._publish_tampered(name, action)
            elif isinstance(action, Concluded | Failed):
                self.outcomes[name] = action
            else:
                self.events[name].append(action)
        if name in self.outcomes:
            for action in self.sessions.pop(name).leave():
                self.publish(action)

    def _publish_tampered(self, name, action):
        if not action.payload or name in self._keyed:
            self.publish(action)
        elif message := self.tamper(name, json.loads(action.payload)):
            self.publish(
                Publish(action.topic, json.dumps(message, separators=",:").encode(), action.retain)
            )
