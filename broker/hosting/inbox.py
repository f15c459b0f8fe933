"""What has arrived from one client, cut into packets."""

from amqtt.errors import MQTTError
from amqtt.mqtt.packet import CONNECT, PUBLISH

from mergecast.broker.hosting import limits
from mergecast.broker.hosting.budget import Budget

_LONGEST_HEADER = 5
_BLOCK_BYTES = 4096


class Inbox:
    """It grows with the bytes that come, so announcing a large packet costs nothing."""

    def __init__(self, budget: Budget) -> None:
        self.size = 0
        self.missing = 0
        """Bytes that the first packet was last seen to lack."""
        self._budget = budget
        self._data = bytearray()
        self._blocks: list[bytearray] = []
        """The start of a large packet. Growing in one piece, it would leave holes in the heap."""
        self._first_size: int | None = None
        self._is_first = True

    def put(self, data: memoryview) -> None:
        if self.missing and len(self._data) >= _BLOCK_BYTES:
            self._blocks.append(self._data)
            self._data = bytearray()
        self._data += data
        self._count(len(data))
        self.missing = max(0, self.missing - len(data))

    def take(self) -> bytes | None:
        """The first packet, once it is whole. Raise `MQTTError` as soon as it shows too large."""
        size = self._first_size = self._first_size or self._read_size()
        if not size:
            return None
        if size > self.size:
            self.missing = size - self.size
            return None
        end = len(self._data) - (self.size - size)
        packet = b"".join([*self._blocks, self._data[:end]])
        self._blocks.clear()
        del self._data[:end]
        self._count(-size)
        self._first_size, self._is_first = None, False
        return packet

    def clear(self) -> None:
        self._count(-self.size)
        self._blocks.clear()
        self._data.clear()

    def _count(self, change: int) -> None:
        self.size += change
        self._budget.used += change

    def _read_size(self) -> int | None:
        length = 0
        for position, byte in enumerate(self._data[1:_LONGEST_HEADER]):
            length |= (byte & 0x7F) << 7 * position
            if byte < 0x80:
                if length > self._largest(self._data[0] >> 4):
                    raise MQTTError("an oversized packet")
                return 2 + position + length
        if len(self._data) >= _LONGEST_HEADER:
            raise MQTTError("a length without an end")
        return None

    def _largest(self, kind: int) -> int:
        if self._is_first != (kind == CONNECT):
            raise MQTTError("CONNECT must come first, and only then")
        if self._is_first:
            return limits.MAX_CONNECT_BYTES
        return limits.MAX_PUBLISH_BYTES if kind == PUBLISH else limits.MAX_REQUEST_BYTES
