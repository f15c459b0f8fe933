"""The MQTT PUBLISH packets in a capture of one host's link."""

import struct
from ipaddress import IPv4Address

_ETHERNET_BYTES, _ARP_BYTES, _IPV6_BYTES = 14, 28, 40
_IPV4, _ARP, _IPV6 = 0x0800, 0x0806, 0x86DD
_TCP, _SYN, _PUBLISH = 6, 0x02, 3


def received(capture, address, broker_port):
    """For each that came to `address`: where in the capture it was complete, and its length."""
    streams, own = {}, IPv4Address(address).packed
    for position, packet in _ip_packets(capture):
        if packet[9] != _TCP or packet[16:20] != own:
            continue
        segment = packet[4 * (packet[0] & 15) :]
        source, port, sequence, _, header, flags = struct.unpack_from("!HHIIBB", segment)
        if source != broker_port:
            continue
        connection = packet[12:16], port
        if flags & _SYN:
            streams[connection] = _Stream(sequence + 1)
        elif stream := streams.get(connection):
            stream.add(sequence, segment[4 * (header >> 4) :])
            yield from ((position, size) for kind, size in stream.packets() if kind == _PUBLISH)


def _ip_packets(capture):
    """The frames follow each other without marks, so only their own lengths part them."""
    end = 0
    while (start := end + _ETHERNET_BYTES) + _ARP_BYTES <= len(capture):
        kind, _, ipv4_length, ipv6_length = struct.unpack_from("!4H", capture, start - 2)
        lengths = {_IPV4: ipv4_length, _ARP: _ARP_BYTES, _IPV6: _IPV6_BYTES + ipv6_length}
        assert kind in lengths, f"the capture has a frame of the unknown type {kind:#x}"
        end = start + lengths[kind]
        if kind == _IPV4 and end <= len(capture):
            yield end, capture[start:end]


class _Stream:
    """Segments may be repeated or out of order, as slow links drop some."""

    def __init__(self, first):
        self._first, self._length, self._early, self._unread = first, 0, [], bytearray()

    def add(self, sequence, data):
        if data:
            self._early = sorted([*self._early, ((sequence - self._first) % 2**32, data)])
        while self._early and self._early[0][0] <= self._length:
            offset, data = self._early.pop(0)
            self._unread += (new := data[self._length - offset :])
            self._length += len(new)

    def packets(self):
        """Take the type and length of each MQTT packet that is complete."""
        while (size := _packet_size(self._unread)) and size <= len(self._unread):
            yield self._unread[0] >> 4, size
            del self._unread[:size]


def _packet_size(data):
    rest = 0
    for place, byte in enumerate(data[1:5]):
        rest |= (byte & 127) << 7 * place
        if byte < 128:
            return 2 + place + rest
    return None
