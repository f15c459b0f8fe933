"""The connection to the broker: topics, the will, tags and encryption."""

import json
import queue
import re
import secrets
import socket
import time
from urllib.parse import unquote, urlsplit

import paho.mqtt.client as mqtt

from .. import encryption
from ..tags import tag, untagged
from .messages import INCARNATION

NON_CHARACTERS = "".join(chr(plane << 16 | low) for plane in range(17) for low in (0xFFFE, 0xFFFF))
NAME = rf"[^/+#\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff\ufdd0-\ufdef{NON_CHARACTERS}]{{1,64}}"  # noqa: E501


class Link:
    """`events` gets each (topic, payload, retained), and None after each subscription."""

    def __init__(self, broker, swarm, name, key, encrypts):
        self.url, self.prefix, self.key = urlsplit(broker), f"mergecast/v1/{swarm}/", key
        self.me = (name, f"{time.time_ns() // 10**6:012x}{secrets.token_hex(6)}")
        self.swarm, self.encrypts = swarm, encrypts
        self.salt, self.counter = encryption.salt_of(*self.me), 0
        self.frame_topics = [self.frame_topic(None), self.frame_topic(self.me)]
        self.seq, self.events = 0, queue.SimpleQueue()
        self.client = mqtt.Client(mqtt.CallbackAPIVersion.VERSION2, secrets.token_hex(11))

    def topic(self, peer):
        return self.prefix + "agent/" + "/".join(peer)

    def frame_topic(self, peer):
        return self.prefix + ("to/" + "/".join(peer) if peer else "data")

    def sender(self, topic):  # [T5]
        found = re.fullmatch(f"{re.escape(self.prefix)}agent/({NAME})/({INCARNATION})", topic)
        return found and found.groups()

    def connect(self):
        client, url = self.client, self.url
        if url.username:
            client.username_pw_set(unquote(url.username), url.password and unquote(url.password))
        self.set_will()
        topics = [(topic, 1) for topic in [*self.frame_topics, self.topic("++")]]
        client.on_socket_open = lambda _client, _data, sock: sock.setsockopt(
            socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
        )
        client.on_connect = lambda *_: client.subscribe(topics)
        client.on_subscribe = lambda *_: self.events.put(None)
        client.on_message = lambda _client, _data, m: self.events.put(
            (m.topic, m.payload, m.retain)
        )
        client.reconnect_delay_set(1, 2)
        client.connect_async(url.hostname, url.port)
        client.loop_start()

    def set_will(self):
        self.client.will_set(self.topic(self.me), b"", qos=1, retain=True)  # [T3]

    def next_counter(self):  # [E2]
        self.counter += 1
        return self.counter

    def seal(self, topic, payload):  # [K1]
        if self.encrypts and payload:  # [E1]
            counter = self.next_counter()
            return encryption.payload(self.key, self.swarm, self.salt, counter, topic, payload)
        return payload + tag(self.key, topic, payload) if self.key and payload else payload

    def unseal(self, topic, payload):  # [K2]
        if self.encrypts:  # [E3]
            return encryption.body_of(self.key, self.swarm, topic, payload)
        return untagged(self.key, topic, payload) if self.key else payload

    def publish(self, topic, payload, retain):
        return self.client.publish(topic, self.seal(topic, payload), qos=1, retain=retain)

    def send(self, kind, **fields):
        self.seq += 1
        message = {"v": 1, "type": kind, "seq": self.seq, **fields}
        self.publish(self.topic(self.me), json.dumps(message).encode(), retain=kind == "hello")

    def send_frame(self, frame, peer=None):
        self.publish(self.frame_topic(peer), frame.to_bytes(), retain=False)

    def withdraw(self, peer):
        return self.publish(self.topic(peer), b"", retain=True)

    def leave(self):
        if self.key:
            self.send("bye")  # [K4]
        withdrawal = self.withdraw(self.me)  # [T4]
        if withdrawal.rc == mqtt.MQTT_ERR_SUCCESS:
            withdrawal.wait_for_publish(5)
            if withdrawal.is_published():  # Otherwise the will has to do it.
                self.client.disconnect()
                self.client.loop_stop()
