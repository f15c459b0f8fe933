"""The suite's side of an encrypted swarm: a key for each peer, and a watch on the subject's."""

from contextlib import suppress

from mergecast.conformance import reference
from mergecast.conformance.reference import Cipher, DatagramCodec, EncryptedDatagrams, Seal
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.topics import Address, Topics

_SALT, _COUNTER = slice(16), slice(16, 21)
_HINT, _DATAGRAM_COUNTER = slice(4), slice(4, 9)


class Encryption(Seal):
    """It closes what the peers send, and opens what the subject sends."""

    def __init__(self, key: bytes, swarm: str) -> None:
        super().__init__(key)
        self._swarm_key, self._swarm, self._topics = key, swarm, Topics(swarm)
        self._reader = Cipher(key, swarm, Address("", ""))
        self._peers: dict[Address, Cipher] = {}
        self._salt = b""
        self._sent_under: dict[tuple[str, bytes], int] = {}

    def close(self, topic: str, body: bytes) -> bytes:
        try:
            sender = self._topics.sender(topic)
        except MessageError:  # A frame's topic names no sender.
            return self._first_peer.close(topic, body)
        if sender not in self._peers:
            self._peers[sender] = Cipher(self._swarm_key, self._swarm, sender)
        return self._peers[sender].close(topic, body)

    def open(self, topic: str, payload: bytes) -> bytes:
        try:
            body = self._reader.open(topic, payload)
        except MessageError:
            raise BrokenRuleError("E1", "an encrypted payload", "one that does not open") from None
        with suppress(MessageError):
            self._salt = self._salt or reference.salt_of(self._topics.sender(topic))
        if payload[_SALT] != self._salt:
            raise BrokenRuleError("E1", f"the salt {self._salt.hex()}", payload[_SALT].hex())
        self._note_counter("payloads", payload[_COUNTER], payload)
        return body

    def legible(self, topic: str, payload: bytes) -> bytes:
        try:
            return self._reader.open(topic, payload)
        except MessageError:
            return payload

    def datagram_codecs(self) -> tuple[DatagramCodec, DatagramCodec]:
        """One for the first peer to send with, and one to read with."""
        return EncryptedDatagrams(self._first_peer), EncryptedDatagrams(self._reader)

    def check_datagram(self, data: bytes) -> None:
        if data[_HINT] == self._salt[_HINT]:
            self._note_counter("datagrams", data[_DATAGRAM_COUNTER], data)

    @property
    def _first_peer(self) -> Cipher:
        return next(iter(self._peers.values()))

    def _note_counter(self, form: str, counter: bytes, data: bytes) -> None:
        """The very same bytes may come again, as MQTT repeats what was never acknowledged."""
        if self._sent_under.setdefault((form, counter), hash(data)) != hash(data):
            observed = f"two {form} with the counter {int.from_bytes(counter)}"
            raise BrokenRuleError("E2", "a new counter each time", observed)
