"""A clock, and a broker with unreliable links to its clients."""

import heapq
from collections import defaultdict
from functools import partial
from itertools import count

from simulator.lines import Line, Publisher, Stream


class Clock:
    def __init__(self):
        self.now = 0.0
        self._agenda, self._order = [], count()

    def at(self, time, action, *arguments):
        heapq.heappush(self._agenda, (max(time, self.now), next(self._order), action, arguments))

    def after(self, delay, action, *arguments):
        self.at(self.now + delay, action, *arguments)

    def run(self, until, stop=lambda: False, most_steps=500_000):
        for _ in range(most_steps):
            if not self._agenda or self._agenda[0][0] > until:
                self.now = until
                return
            self.now, _, action, arguments = heapq.heappop(self._agenda)
            action(*arguments)
            if stop():
                return
        raise AssertionError(f"stall: {most_steps} steps and the clock is only at {self.now:.2f}")


class Weather:
    """How badly links behave. The default is a healthy network."""

    def __init__(self, delay=0.01, loss=0.0, duplication=0.0, reordering=0.0):
        self.delay, self.loss, self.duplication, self.reordering = (
            delay,
            loss,
            duplication,
            reordering,
        )


class Connection:
    def __init__(self, client, filters, will_topic):
        self.client, self.will_topic = client, will_topic
        self.subscribe(filters)
        self.up, self.down = Stream(client.uplink), Stream(client.downlink)
        self.publisher = Publisher(client.clock, self.up, self.down)
        self.arrivals = defaultdict(float)  # by direction and topic, to keep MQTT's order

    def subscribe(self, filters):
        self.prefixes = tuple(pattern.removesuffix("+/+") for pattern in filters)


class Broker:
    """Its clients are `Machine`s."""

    def __init__(self, clock, rng):
        self.clock, self.rng = clock, rng
        self.weather, self.is_up = Weather(), True
        self.connections, self.retained = [], {}
        self.retains, self.largest_payload = True, None
        self.datagram_loss = rng.choice([0, 0.1, 0.3])
        self.group_line = Line(clock)
        """All multicast passes it. An access point's is far slower than its links."""

    def connect(self, client, filters, will_topic):
        if not self.is_up or client.is_cut_off:
            return None
        self.connections.append(connection := Connection(client, filters, will_topic))
        for topic, payload in self.retained.items():
            self._send_down(connection, topic, payload, True)
        return connection

    def drop(self, connection, will):
        if connection in self.connections:
            self.connections.remove(connection)
            connection.publisher.discard_bulk()
            connection.up.reset()
            connection.down.reset()
            if will:
                self.route(connection.will_topic, b"", True)

    def publish(self, connection, topic, payload, retain, bulk, paced):
        # A control message over the limit ends the agent with an error, which is the driver's work.
        is_too_large = bulk and self.largest_payload and len(payload) > self.largest_payload
        assert not is_too_large, "stall: a frame is too large for the broker"

        def arrive():
            if connection in self.connections:
                self.route(topic, payload, retain)

        carry = partial(self._carry, connection, "up", arrive)
        connection.publisher.publish(len(topic) + len(payload), carry, bulk, paced)

    def multicast(self, sender, payloads, listeners):
        """Datagrams pass the broker by. They meet the same weather, and some loss of their own."""
        spread = partial(self._spread, sender, listeners)
        sender.uplink.send_datagrams(payloads, lambda p: self.group_line.send_datagrams(p, spread))

    def _spread(self, sender, listeners, payloads):
        weather, random = self.weather, self.rng.random
        for listener in listeners:
            is_tuned = str(listener.settings.channel) == str(sender.settings.channel)
            is_near = listener.router is sender.router and not listener.is_deaf
            if is_tuned and is_near and not (sender.is_cut_off or listener.is_cut_off):
                loss = weather.loss + self.datagram_loss + listener.loss
                heard = [each for each in payloads if random() >= loss]
                copies = 1 + (random() < weather.duplication)
                line = Line(self.clock) if listener is sender else listener.downlink
                delay = weather.delay * random()
                self.clock.after(delay, line.send_datagrams, heard * copies, listener.hear)

    def close(self, connection):
        """A clean disconnect, after all that was published."""
        connection.publisher.discard_bulk()
        connection.up.send(
            2, lambda: self.clock.at(connection.arrivals["up"], self.drop, connection, False)
        )

    def go_down(self, keep_retained):
        self.is_up, connections, self.connections = False, self.connections, []
        if not keep_retained:
            self.retained.clear()
        for connection in connections:
            connection.client.lose(connection)

    def route(self, topic, payload, retain):
        if retain and payload and self.retains:
            self.retained[topic] = payload
        elif retain:
            self.retained.pop(topic, None)
        for connection in self.connections:
            self._send_down(connection, topic, payload, False)

    def _send_down(self, connection, topic, payload, retained):
        if topic.startswith(connection.prefixes):
            deliver = partial(connection.client.deliver, connection, topic, payload, retained)
            carry = partial(self._carry, connection, topic, deliver)
            connection.down.send(len(topic) + len(payload), carry)

    def _carry(self, connection, lane, arrive):
        weather, random = self.weather, self.rng.random
        if connection.client.is_cut_off or random() < weather.loss:
            return
        time = self.clock.now + weather.delay * random() + connection.client.resending_time()
        if random() >= weather.reordering:
            time = connection.arrivals[lane] = max(time, connection.arrivals[lane])
        self.clock.at(time, arrive)
        if random() < weather.duplication:
            self.clock.at(time + weather.delay * random(), arrive)
