"""A peer's end of a link with the subject. It keeps each record that comes, and logs them all."""

import asyncio
import secrets
from contextlib import suppress

from mergecast.conformance import reference
from mergecast.conformance.harness import Harness
from mergecast.conformance.reference import Credentials, Handshake, RecordCipher, RecordKind
from mergecast.conformance.rules import BrokenRuleError
from mergecast.protocol.errors import MessageError
from mergecast.protocol.limits import MAX_RECORD_BYTES
from mergecast.protocol.messages.topics import Address

Streams = tuple[asyncio.StreamReader, asyncio.StreamWriter]

_MOST_RECORDS, _BYTES_LOGGED = 5000, 48


class ScriptedLink:
    def __init__(
        self,
        harness: Harness,
        streams: Streams,
        credentials: Credentials,
        acceptor: Address,
    ) -> None:
        self.records: list[bytes] = []
        """The subject's, in order."""
        self.is_closed = False
        self._harness, (self._reader, self._writer) = harness, streams
        is_opener, entropy = acceptor == harness.address, secrets.token_bytes(32)
        self._handshake = Handshake(credentials, acceptor, entropy, is_opener=is_opener)
        self._sender: RecordCipher | None = None
        self._reading = asyncio.create_task(self._read())

    async def greet(self) -> None:
        self.send_bytes(self._handshake.greeting)
        await self._harness.until("X4", "a greeting", lambda: self._sender)

    def sealed(self, record: bytes) -> bytes:
        assert self._sender
        return b"".join(self._sender.close(record))

    def send(self, *records: bytes) -> None:
        for record in records:
            self._log("a peer", record)
        self.send_bytes(b"".join(map(self.sealed, records)))

    def send_bytes(self, data: bytes) -> None:
        if not self._writer.is_closing():
            self._writer.write(data)

    def named_in(self, *kinds: RecordKind) -> list[int]:
        """The packets that the subject's records of these kinds name, in order."""
        try:
            found = [reference.packets_in(each) for each in self.records if each[0] in kinds]
        except MessageError as error:
            raise BrokenRuleError("X4", "records that fit their kinds", str(error)) from None
        return [packet for packets in found for packet in packets]

    def close(self) -> None:
        self._reading.cancel()
        self._writer.transport.abort()

    async def _read(self) -> None:
        wire, read = self._harness.wire, self._reader.readexactly
        try:
            with suppress(asyncio.IncompleteReadError, OSError):
                self._sender, receiver = self._handshake.finish(await read(36))
                while len(self.records) < _MOST_RECORDS:
                    wire.wake()
                    if not 16 < (length := int.from_bytes(await read(4))) <= MAX_RECORD_BYTES + 16:
                        raise MessageError("malformed", f"a record of {length} bytes")
                    self.records.append(receiver.open(await read(length)))
                    self._log("subject", self.records[-1])
        except MessageError as error:
            wire.fail(BrokenRuleError("X4", "a greeting, and records that decrypt", str(error)))
        self.is_closed = True
        wire.wake()

    def _log(self, sender: str, record: bytes) -> None:
        text = f"record of {len(record)} bytes: {record[:_BYTES_LOGGED].hex()}"
        self._harness.wire.record(sender, "link", text.encode())
