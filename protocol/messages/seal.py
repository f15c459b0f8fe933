"""Authenticating payloads with the swarm's key."""

import hmac

from mergecast.protocol.errors import MessageError

KEYS_MAY_DIFFER = "some messages are unreadable, so keys may differ, or only some agents encrypt"


class Seal:
    """Appends and checks an HMAC-SHA256 tag. Without a key, it passes payloads through.

    The tag covers the topic, which names the swarm and the sender, so it is good nowhere else.
    """

    def __init__(self, key: bytes | None, tag_bytes: int = 32) -> None:
        self._key = key
        self._length = tag_bytes

    def __bool__(self) -> bool:
        return self._key is not None

    @property
    def sign_of_another_key(self) -> str:
        """The kind of error that it causes. Without a key, a tag just spoils the message."""
        return "unauthenticated" if self else "malformed"

    def close(self, topic: str, body: bytes) -> bytes:
        return body if self._key is None else body + _tag(self._key, topic, body)[: self._length]

    def open(self, topic: str, payload: bytes) -> bytes:
        if self._key is None:
            return payload
        body = payload[: -self._length]
        if not hmac.compare_digest(
            payload[-self._length :], _tag(self._key, topic, body)[: self._length]
        ):
            raise MessageError("unauthenticated")
        return body


def _tag(key: bytes, topic: str, body: bytes) -> bytes:
    mac = hmac.new(key, topic.encode(errors="replace") + b"\0", "sha256")
    mac.update(body)
    return mac.digest()
