"""A second agent, written from docs/protocol.md alone. Brackets name that page's rules.

It shares no code with the package, so it shows whether the page is enough to join a swarm.
"""

import argparse
import base64
import contextlib
import hashlib
import json
import queue
import re
import secrets
import socket
import sys
import time
from collections import Counter, defaultdict
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt

MESSAGE_BYTES, PACKETS, QUIET = 262_144, 262_144, 2.0
NON_CHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
NAME = rf"[^/+#\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufdd0-\ufdef{NON_CHARACTERS}]{{1,64}}"  # noqa: E501
INCARNATION, DIGEST = "[0-9a-f]{24}", "[0-9a-f]{32}"
COUNT, SEAT, SEVERAL, ID = range(PACKETS + 1), range(512), range(2, 513), "(?s).{0,64}"
PROPOSAL = {
    "parts": [SEAT, SEVERAL],
    "sizes": [COUNT, SEVERAL],
    "xi": range(1 - 2**53, 2**53),
    "rates": [COUNT, SEVERAL],
}
MOVE = {"generation": COUNT, "step": SEAT, "kind": "pair|search", "history": DIGEST}
ENVELOPE = {"v": range(1, 2), "seq": range(2**53), "type": "hello|moves|accept|commit|probe|reject"}
SHAPES = {
    "hello": {"has": "([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?", "size": COUNT},
    "moves": {"view": DIGEST, "moves": [{**MOVE, "proposal": (None, PROPOSAL)}, COUNT]},
    "accept": {"view": DIGEST, "plan": DIGEST},
    "commit": {"view": DIGEST, "plan": DIGEST},
    "probe": {"view": (None, DIGEST), "ask": [ID, range(513)]},
    "reject": {
        "id": ID,
        "incarnation": INCARNATION,
        "reason": "wrong-move|stalling|duplicate-id",
        "detail": "(?s).{0,300}",
    },
}


def fits(value, shape):
    """A shape is a dict of fields, [item, lengths], (choices), a range, a pattern or None."""
    if isinstance(shape, dict):
        return type(value) is dict and all(k in value and fits(value[k], shape[k]) for k in shape)
    if isinstance(shape, list):
        item, lengths = shape
        return type(value) is list and len(value) in lengths and all(fits(x, item) for x in value)
    if isinstance(shape, tuple):
        return any(fits(value, choice) for choice in shape)
    if isinstance(shape, range):
        return type(value) is int and value in shape
    if isinstance(shape, str):
        return type(value) is str and bool(re.fullmatch(shape, value))
    return value is None


def to_bitmap(packets):
    number = sum(1 << packet for packet in packets)
    return number.to_bytes((number.bit_length() + 7) // 8, "little")


def from_bitmap(bitmap):
    return frozenset(p for p in range(8 * len(bitmap)) if bitmap[p // 8] >> p % 8 & 1)


def digest(label, *lines):
    lines = [",".join(map(str, line)) if isinstance(line, list) else line for line in lines]
    text = "".join(f"{line}\n" for line in [f"mergecast/1 {label}", *lines])
    return hashlib.sha256(text.encode()).hexdigest()[:32]


def match(has, quotas, taker):
    """Fills the quotas with distinct packets, then gives the taker all that it can get.

    Returns how many that is, and whom the taker's last, failed search reached.
    """
    owner = {}

    def give(who, reached):
        reached.add(who)
        for packet in sorted(has[who], key=owner.__contains__):  # Free packets first.
            if packet not in owner or (
                owner[packet] not in reached and give(owner[packet], reached)
            ):
                owner[packet] = who
                return True
        return False

    for who, quota in quotas.items():
        for _ in range(quota):
            give(who, set())
    count = 0
    while give(taker, reached := set()):
        count += 1
    return count, reached


class Planner:
    """Section 5. A coalition is a sorted tuple of seats, so coalitions sort by name."""

    def __init__(self, has):
        self.has, seats = has, range(len(has))
        self.coalitions = [(seat,) for seat in seats]
        self.rates = [0] * len(has)
        self.total = len(self.held(seats))
        splits = [[(j,), tuple(i for i in seats if i != j)] for j in seats]
        self.alpha = max(map(self.bound, [self.coalitions, *splits])) if len(has) > 1 else 0

    def held(self, *parts):
        return frozenset().union(*(self.has[seat] for part in parts for seat in part))

    def overlap(self, a, b):
        return len(self.held(a) & self.held(b))

    def bound(self, parts):
        union = len(self.held(*parts))
        return -(sum(len(self.held(part)) - union for part in parts) // (len(parts) - 1))

    def xi(self, parts):
        s = self.total - self.alpha
        return len(self.held(*parts)) - s - sum(len(self.held(part)) - s for part in parts)

    def best_partner(self, coalition):
        others = [other for other in self.coalitions if other != coalition]
        return max(others, key=lambda other: self.overlap(coalition, other))

    def merged_rates(self, parts):
        """In seat order, or None if the parts have no rates."""
        seats, union = sorted(sum(parts, ())), len(self.held(*parts))
        slack = {x: len(self.held(x)) - sum(self.rates[j] for j in x) for x in parts}
        t = min(union - self.bound(parts), *slack.values())
        largest = max(parts, key=len)
        rates = {j: self.rates[j] if j in largest else 0 for j in seats}
        outside = [j for j in seats if j not in largest]

        def ceiling(j):
            return match(self.has, {i: rates[i] for i in seats if i != j}, j)[0] - t

        if len(outside) == 1:
            rates[outside[0]] = union - len(self.held(largest))
            for _ in range(slack[largest] - t):
                rates[min(largest, key=rates.get)] += 1
        else:
            for j in outside:
                rates[j] = min(self.rates[j], ceiling(j))
            for j in seats:
                rates[j] = ceiling(j)
        return list(rates.values()) if sum(rates.values()) == union - t else None

    def line(self):
        return sorted(self.coalitions, key=max)

    def shares(self):
        line = self.line()
        size = max(min(6, len(line) - 1), -(-len(line) // 8))
        return [line[start : start + size] for start in range(0, len(line), size)]

    def worst(self, others, last):
        has = {x: self.held(x) for x in [*others, last]}
        quotas = {x: len(has[x]) - (self.total - self.alpha) for x in others if x != last}
        count, reached = match(has, quotas, last)
        return reached if count < len(has[last]) else None

    def candidate(self):
        """Its parts and the coalition at which it ends, or two Nones."""
        line = self.line()
        for p, last in enumerate(line):
            if found := self.worst(line[:p], last):
                for earlier in line[:p]:
                    if earlier in found:
                        found = self.worst(found - {earlier}, last) or found
                return sorted(found), last
        return None, None

    def merge(self, parts, rates):
        merged = tuple(sorted(sum(parts, ())))
        self.coalitions = sorted({*self.coalitions, merged} - set(parts))
        for seat, rate in zip(merged, rates, strict=True):
            self.rates[seat] = rate
        return merged

    def raise_alpha(self):
        if len(self.coalitions) > 1:
            self.alpha = max(self.alpha, self.bound(self.coalitions))

    def can_decode(self, seat):
        missing = [packets - self.has[seat] for packets in self.has]
        senders = [i for i, rate in enumerate(self.rates) for _ in range(rate)]
        # Each missing packet needs a broadcast of its own from somebody who holds it.
        sources = {
            packet: [n for n, i in enumerate(senders) if packet in missing[i]]
            for packet in frozenset().union(*missing)
        }
        spare, _ = match({**sources, None: range(len(senders))}, dict.fromkeys(sources, 1), None)
        return len(senders) - spare == len(sources)


class WrongMoveError(Exception):
    """Its arguments are the sender's seat, and what is wrong."""


class StopError(Exception):
    """Its arguments are the exit code, and what to print."""


class Agent:
    """A peer is an (id, incarnation) pair. Everything but paho's callbacks runs on one thread."""

    planner_class = Planner

    def __init__(self, options):
        self.options, self.prefix = options, f"mergecast/v1/{options.swarm}/agent/"
        self.me = (options.id, f"{time.time_ns() // 10**6:012x}{secrets.token_hex(6)}")
        self.seq, self.events = 0, queue.SimpleQueue()
        self.hellos, self.roster = {self.me: options.has}, {self.me: options.has}
        self.last_seq, self.hello_seq, self.unanswered = Counter(), Counter(), Counter()
        self.heard_at, self.named = {}, {}
        self.live, self.rejected, self.rejected_by = {self.me}, set(), set()
        self.said = defaultdict(lambda: defaultdict(dict))  # By peer, then by view.
        self.view, self.members, self.plan, self.position = None, {}, None, None
        self.awaited, self.all_finished, self.expecting, self.probes = [], False, True, 0
        self.changed_at = self.moved_at = self.headway_at = self.probed_at = time.monotonic()

    # Section 1: transport

    def topic(self, peer):
        return self.prefix + "/".join(peer)

    def connect(self):
        url = urlsplit(self.options.broker)
        client = self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, secrets.token_hex(11))
        if url.username:
            client.username_pw_set(unquote(url.username), url.password and unquote(url.password))
        self.set_will()
        client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.on_connect = lambda *_: client.subscribe(self.prefix + "+/+", qos=1)
        client.on_subscribe = lambda *_: self.events.put(self.announce)  # [V1]
        client.on_message = lambda _client, _data, m: self.events.put(
            lambda: self.receive(m.topic, m.payload, m.retain)
        )
        client.reconnect_delay_set(1, 2)
        client.connect_async(url.hostname, url.port)
        client.loop_start()

    def set_will(self):
        self.client.will_set(self.topic(self.me), b"", qos=1, retain=True)  # [T3]

    def publish(self, peer, payload, retain):
        return self.client.publish(self.topic(peer), payload, qos=1, retain=retain)

    def send(self, kind, **fields):
        self.seq += 1
        message = {"v": 1, "type": kind, "seq": self.seq, **fields}
        self.publish(self.me, json.dumps(message).encode(), retain=kind == "hello")

    def announce(self):
        has = self.options.has
        self.send("hello", has=base64.b64encode(to_bitmap(has)).decode(), size=len(has))

    def leave(self):
        withdrawal = self.publish(self.me, b"", retain=True)  # [T4]
        if withdrawal.rc == mqtt.MQTT_ERR_SUCCESS:
            withdrawal.wait_for_publish(5)
            if withdrawal.is_published():  # Otherwise the will has to do it.
                self.client.disconnect()
                self.client.loop_stop()

    def run(self):
        self.connect()
        try:
            while True:
                with contextlib.suppress(queue.Empty):
                    self.events.get(timeout=0.02)()
                self.advance()
                self.check_timers()
        except StopError as stop:
            return stop.args
        finally:
            self.leave()

    # Section 2: messages

    def sender(self, topic):
        found = re.fullmatch(f"{re.escape(self.prefix)}({NAME})/({INCARNATION})", topic)  # [T5]
        return found and found.groups()

    def parse(self, payload):
        """The message, or None if it is to be dropped [M3, M4, M5]."""
        try:
            message = json.loads(payload.decode()) if len(payload) <= MESSAGE_BYTES else None
        except (ValueError, RecursionError):
            return None
        if not (fits(message, ENVELOPE) and fits(message, SHAPES[message["type"]])):
            return None
        if message["type"] == "hello":
            bitmap = base64.b64decode(message["has"])
            message["has"] = from_bitmap(bitmap)
            if len(message["has"]) != message["size"] or len(bitmap) > PACKETS // 8:
                return None
        return message

    def is_repeat(self, peer, message):  # [M6]
        seq, is_hello = message["seq"], message["type"] == "hello"
        if seq <= (self.hello_seq if is_hello else self.last_seq)[peer]:
            return True
        self.last_seq[peer] = max(seq, self.last_seq[peer])
        if is_hello:
            self.hello_seq[peer] = seq
        return False

    def receive(self, topic, payload, retained):
        peer = self.sender(topic)
        if not peer or peer in self.rejected:
            return
        if not payload:
            self.on_withdrawal(peer)
        elif (message := self.parse(payload)) and not self.is_repeat(peer, message):
            if peer == self.me:
                self.on_echo(message)
            elif peer[0] == self.me[0] and peer > self.me:
                self.on_duplicate(peer)
            else:
                self.hear(peer, message, retained)

    def hear(self, peer, message, retained):
        self.heard_at[peer], self.unanswered[peer] = time.monotonic(), 0
        if not retained:
            self.live.add(peer)
        if "view" in SHAPES[message["type"]] and message["view"]:
            self.named[peer] = message["view"]
            for view in set(self.said[peer]) - {self.view, message["view"]}:  # [V7]
                del self.said[peer][view]
        getattr(self, "on_" + message["type"])(peer, message)

    def on_hello(self, peer, message):
        if message.get("manifest") is None and message.get("stage", "ready") == "ready":  # [V10]
            self.hellos[peer] = message["has"]
            self.update_roster()

    def on_moves(self, peer, message):
        for move in message["moves"]:
            key = move["generation"], move["step"], move["kind"]
            self.said[peer][message["view"]].setdefault(key, move)

    def on_accept(self, peer, message):
        self.said[peer][message["view"]]["accept"] = message["plan"]

    def on_commit(self, peer, message):
        self.said[peer][message["view"]]["commit", message["plan"]] = True

    def on_reject(self, peer, message):
        if (message["id"], message["incarnation"]) != self.me:
            return  # [A2]
        if message["reason"] != "duplicate-id":
            self.rejected_by.add(peer)
            if self.view and 2 * len(self.rejected_by & set(self.members)) >= len(self.members):
                raise StopError(1, {"error": "half of the view has rejected this agent"})
        elif peer[0] == self.me[0]:  # [V9]
            raise StopError(2, {"error": "the id is in use"})

    def on_duplicate(self, peer):  # [V8]
        self.send("reject", id=peer[0], incarnation=peer[1], reason="duplicate-id", detail="")

    def on_withdrawal(self, peer):
        if peer == self.me:
            self.announce()  # [L5]
        else:
            self.forget(peer)

    # Section 4: views

    def forget(self, peer):
        self.hello_seq[peer] = self.last_seq[peer]
        for table in self.hellos, self.heard_at, self.unanswered:
            table.pop(peer, None)
        self.update_roster()

    def reject(self, peer, reason, detail):
        self.send("reject", id=peer[0], incarnation=peer[1], reason=reason, detail=detail)
        self.rejected.add(peer)
        self.forget(peer)

    def seat_order(self, peer):
        return len(peer[0]), peer[0]

    def update_roster(self):
        lowest = dict(sorted(self.hellos, reverse=True)).items()
        roster = {peer: self.hellos[peer] for peer in sorted(lowest, key=self.seat_order)}
        if roster != self.roster:
            self.changed_at = time.monotonic()
            if roster.keys() - self.roster.keys():
                self.headway_at = self.changed_at
            self.roster = roster

    def view_digest(self):
        lines = [x for peer, has in self.roster.items() for x in (*peer, to_bitmap(has).hex())]
        return digest("view", *lines)

    def has_finished(self, peer):
        return self.plan and self.said[peer][self.view].get("accept") == self.plan

    def view_holds(self):  # [V4, V5]
        left = self.members.keys() - self.roster.keys()
        if not self.roster.items() <= self.members.items() or left & self.rejected:
            return False
        elsewhere = any(self.named.get(peer, self.view) != self.view for peer in self.roster)
        return not left or (all(map(self.has_finished, left)) and not elsewhere)

    def may_start(self, view):  # [V2]
        if self.me not in self.roster or not self.seq:
            return False
        if any(self.named.get(peer) == view for peer in self.roster):
            return True
        still, expect = time.monotonic() - self.changed_at, self.options.expect
        if self.expecting and len(self.roster) < (expect or 2):
            return False
        return still >= (QUIET if self.expecting and not expect else self.retry() / 2)

    def enter(self, view):
        self.view, self.members = view, dict(self.roster) if view else {}
        self.plan, self.awaited, self.all_finished = None, [], False
        self.seats, self.step, self.script = list(self.members), 0, self.negotiate()

    def advance(self):
        if self.view and self.live >= self.members.keys():
            self.expecting = False
        if self.plan and (
            self.is_committed() or (self.all_finished and self.roster != self.members)
        ):
            self.conclude()
        if not self.view_holds():
            if not self.may_start(view := self.view_digest()):
                if self.view and time.monotonic() - self.changed_at > self.retry() / 2:
                    self.enter(None)  # Too few are left, so gather again.
                return
            self.enter(view)
        try:
            self.awaited = [self.seats[seat] for seat in next(self.script)]
        except WrongMoveError as wrong:
            self.reject(self.seats[wrong.args[0]], "wrong-move", wrong.args[1])  # [A1]
            self.awaited = []
        if self.position != (position := (self.view, self.step, self.awaited)):
            self.position, self.probes = position, 0
            self.moved_at = self.headway_at = time.monotonic()

    # Section 6: negotiation. The generators yield the seats that they wait for.

    def negotiate(self):
        planner = self.planner = self.planner_class(list(self.members.values()))
        self.seat, self.history = self.seats.index(self.me), digest("start", self.view, 0)
        self.delegates = {coalition: coalition[0] for coalition in planner.coalitions}
        new, offers = planner.coalitions, []
        while len(planner.coalitions) > 1:
            offers += yield from self.collect_offers(new)
            parts, maker, rates = self.choose(offers) or (yield from self.search())
            new = [self.merge(parts, self.delegates[maker], rates)]
            offers = [offer for offer in offers if set(offer[0]).isdisjoint(parts)]
        yield from self.agree()

    def proposal(self, parts):
        if parts is None or (rates := self.planner.merged_rates(parts)) is None:
            return None
        names, sizes = [x[0] for x in parts], [len(self.planner.held(x)) for x in parts]
        return {"parts": names, "sizes": sizes, "xi": self.planner.xi(parts), "rates": rates}

    def make_move(self, kind, parts):
        move = {"generation": 0, "step": self.step, "kind": kind, "history": self.history}
        move["proposal"] = self.proposal(parts)
        self.said[self.me][self.view][0, self.step, kind] = move
        self.send("moves", view=self.view, moves=[move])

    def move_of(self, coalition, kind):
        return self.said[self.seats[self.delegates[coalition]]][self.view].get((0, self.step, kind))

    def require(self, condition, seat, detail):
        if not condition and seat != self.seat:
            raise WrongMoveError(seat, detail)

    def read_move(self, maker, kind):
        """The checked move of that coalition's delegate, as (parts, maker, rates), or None."""
        move, seat, planner = self.move_of(maker, kind), self.delegates[maker], self.planner
        self.require(move["history"] == self.history, seat, "another history")
        if (proposal := move["proposal"]) is None:
            self.require(kind == "search", seat, "an offer of nothing")
            return None
        parts = [x for x in planner.coalitions if x[0] in proposal["parts"]]
        self.require([x[0] for x in parts] == proposal["parts"], seat, "wrong parts")
        self.require(
            [len(planner.held(x)) for x in parts] == proposal["sizes"], seat, "wrong sizes"
        )
        self.require(planner.xi(parts) == proposal["xi"], seat, "wrong xi")
        if kind == "pair":
            self.require(len(parts) == 2 and maker in parts, seat, "not a pair with its own")
        else:
            is_closing = maker == planner.line()[-1] and parts == planner.coalitions
            self.require(proposal["xi"] < 0 or is_closing, seat, "not a violating set")
        return parts, maker, proposal["rates"]

    def collect_offers(self, new):
        for coalition in new:
            if self.delegates[coalition] == self.seat:  # [N1]
                self.make_move("pair", sorted([coalition, self.planner.best_partner(coalition)]))
        offers = {}
        while True:
            for coalition in new:
                if coalition not in offers and self.move_of(coalition, "pair"):
                    offers[coalition] = self.read_move(coalition, "pair")
            if len(offers) == len(new):  # [N2]
                return list(offers.values())
            yield [self.delegates[coalition] for coalition in new if coalition not in offers]

    def choose(self, offers):  # [N3]
        planner = self.planner
        best = min(offers, key=lambda offer: (-planner.overlap(*offer[0]), offer[0], offer[1]))
        pays = planner.overlap(*best[0]) > planner.total - planner.alpha
        return best if pays or len(planner.coalitions) == 2 else None

    def search_share(self, share, is_last):  # [N8]
        parts, end = self.planner.candidate()
        return parts if end in share else self.planner.coalitions if is_last else None

    def search(self):
        shares = self.planner.shares()
        for share in shares:
            if self.delegates[share[-1]] == self.seat:
                self.make_move("search", self.search_share(share, share is shares[-1]))
            while not self.move_of(share[-1], "search"):
                yield [self.delegates[share[-1]]]
            if winner := self.read_move(share[-1], "search"):
                return winner
        _, end = self.planner.candidate()
        guilty = next((share for share in shares if end in share), shares[-1])
        self.require(False, self.delegates[guilty[-1]], "nobody proposed a merge")
        raise StopError(1, {"error": "no merge has rates"})

    def merge(self, parts, proposer, rates):
        self.require(rates == self.planner.merged_rates(parts), proposer, "wrong rates")
        merged = self.planner.merge(parts, rates)
        self.delegates[merged] = next(d for x in parts if (d := self.delegates[x]) != proposer)
        self.history = digest("merge", self.history, list(merged), self.planner.alpha, rates)
        self.step += 1
        self.planner.raise_alpha()  # [N7]
        return merged

    # Section 7: agreement

    def accept(self):  # [A3]
        if sum(self.planner.rates) != self.planner.alpha or not self.planner.can_decode(self.seat):
            raise StopError(1, {"error": "the plan fails its check"})
        self.plan = self.said[self.me][self.view]["accept"] = digest(
            "plan", self.view, self.history
        )
        self.send("accept", view=self.view, plan=self.plan)

    def unfinished(self):
        plans = [self.said[peer][self.view].get("accept") for peer in self.seats]
        for seat, plan in enumerate(plans):
            self.require(plan in (None, self.plan), seat, "accepts another plan")
        return [seat for seat, plan in enumerate(plans) if plan is None]

    def agree(self):
        self.accept()
        while seats := self.unfinished():  # [A5]
            yield seats
        self.all_finished = True
        if self.delegates[self.planner.coalitions[0]] == self.seat:
            self.commit()
        else:
            yield []  # Lets `advance` start the count of probes afresh.
            while self.probes < 3:
                yield []
        self.conclude()

    def commit(self):  # [A4]
        if len(self.seats) > 1:
            self.send("commit", view=self.view, plan=self.plan)

    def is_committed(self):  # [A6]
        members = self.members.keys() - self.rejected
        return any(("commit", self.plan) in self.said[peer][self.view] for peer in members)

    def conclude(self):  # [C1]
        rates = {peer[0]: rate for peer, rate in zip(self.seats, self.planner.rates, strict=True)}
        raise StopError(0, {"sum_rate": sum(rates.values()), "rates": rates})

    # Sections 8 and 9: liveness and timers

    def retry(self):
        return min(1, self.options.peer_timeout / 5) + len(self.roster) ** 2 / 2500

    def patience(self):
        return max(3, round(self.options.peer_timeout / self.retry()))

    def on_probe(self, peer, message):  # [L1]
        if self.me[0] not in message["ask"]:
            return
        self.announce()
        for key, said in self.said[self.me].get(view := message["view"], {}).items():
            if key == "accept":
                self.send("accept", view=view, plan=said)
            else:
                self.send("moves", view=view, moves=[said])

    def on_echo(self, message):
        """Only probes that the broker has relayed count against a peer [L3]."""
        if message["type"] == "probe":
            self.unanswered.update(peer for peer in self.heard_at if peer[0] in message["ask"])

    def suspects(self):  # [L2]
        long_ago = time.monotonic() - 2 * self.retry()
        return self.awaited + [
            peer
            for peer, heard_at in self.heard_at.items()
            if heard_at < long_ago
            or peer not in self.hellos
            or self.named.get(peer, self.view) != self.view
        ]

    def evict(self, peer):  # [L3]
        self.publish(peer, b"", retain=True)
        self.forget(peer)

    def probe(self):
        silent = [peer for peer, count in self.unanswered.items() if count >= self.patience()]
        for peer in silent:
            self.evict(peer)
        if silent:
            return
        if self.awaited and self.probes >= 3 * self.patience():  # [L4]
            for peer in set(self.awaited) - self.rejected:
                self.reject(peer, "stalling", "answers, but does not move")
        elif (ask := sorted({peer[0] for peer in self.suspects()})) or self.view:
            self.probes += 1
            self.send("probe", view=self.view, ask=ask)

    def check_timers(self):
        now, retry = time.monotonic(), self.retry()
        if now - self.headway_at > self.options.timeout:  # [C2]
            raise StopError(1, {"error": "timed out"})
        is_due = now - self.probed_at >= (retry if self.view else 5 * retry)
        if is_due and now - self.moved_at >= 2 * retry and self.client.is_connected():
            self.probed_at = now
            self.probe()


def packet_list(text):
    spans = [item.split("-") for item in text.split(",") if item]
    return frozenset(p for span in spans for p in range(int(span[0]), int(span[-1]) + 1))


def main(agent_class=Agent):
    parser = argparse.ArgumentParser(description=__doc__, allow_abbrev=False)
    for name in "--broker", "--swarm", "--id":
        parser.add_argument(name, required=True)
    parser.add_argument("--has", type=packet_list, required=True)
    parser.add_argument("--expect", type=int)
    parser.add_argument("--timeout", type=float, default=120)
    parser.add_argument("--peer-timeout", type=float, default=10)
    code, result = agent_class(parser.parse_known_args()[0]).run()
    print(json.dumps(result))
    sys.exit(code)


if __name__ == "__main__":
    main()
