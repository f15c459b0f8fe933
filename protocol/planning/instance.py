"""Who holds what."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import MAX_CLIENTS, MAX_PACKETS
from mergecast.protocol.names import checked_name, seat_order

Packet: TypeAlias = int | str
Holdings: TypeAlias = "Instance | Mapping[Any, Iterable[Packet]]"


@dataclass(frozen=True)
class Instance:
    """Clients in seat order, and each one's has-set as a bitmap. Build it with `Instance.of`."""

    clients: tuple[str, ...]
    has_sets: tuple[int, ...]
    # The name of each bit. Empty means the bit numbers themselves.
    packets: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, holdings: Holdings) -> Self:
        """Check a mapping from client id to packets. The packets `7` and `"7"` are the same."""
        if isinstance(holdings, Instance):
            return cls(holdings.clients, holdings.has_sets, holdings.packets)
        if not isinstance(holdings, Mapping):
            raise InputError(f"expected clients and their packets, not {quoted(holdings)}")
        if not holdings:
            raise InputError("there are no clients")
        if len(holdings) > MAX_CLIENTS:
            raise InputError(f"{len(holdings):,} clients are over the limit of {MAX_CLIENTS:,}")
        numbering = _PacketNumbering()
        has_sets: dict[str, int] = {}
        for key, packets in holdings.items():
            client = checked_name(str(key))
            if client in has_sets:
                raise InputError(f"client {quoted(client)} appears twice")
            has_sets[client] = numbering.bitmap(client, packets)
        clients = tuple(sorted(has_sets, key=seat_order))
        return cls(clients, tuple(has_sets[client] for client in clients), tuple(numbering.by_name))

    @property
    def packet_count(self) -> int:
        """L, the number of packets that at least one client holds."""
        return bitmaps.union(self.has_sets).bit_count()

    @property
    def uncoded_broadcast(self) -> int:
        """Transmissions if each packet that anyone lacks is broadcast once, as it is."""
        everything = bitmaps.union(self.has_sets)
        return bitmaps.union(everything ^ has for has in self.has_sets).bit_count()

    @property
    def unicast(self) -> int:
        """Transmissions if each client is sent each packet that it lacks."""
        return self.packet_count * len(self.clients) - sum(map(int.bit_count, self.has_sets))


class _PacketNumbering(dict[Packet, int]):
    """Numbers packets in the order in which they first appear."""

    def __init__(self) -> None:
        super().__init__()
        self.by_name: dict[str, int] = {}

    def __missing__(self, packet: Packet) -> int:
        number = self[packet] = self.by_name.setdefault(str(packet), len(self.by_name))
        if number >= MAX_PACKETS:
            raise InputError(f"there are more packets than the limit of {MAX_PACKETS:,}")
        return number

    def bitmap(self, client: str, packets: Iterable[Packet]) -> int:
        if isinstance(packets, str | bytes | Mapping) or not isinstance(packets, Iterable):
            raise InputError(
                f"client {quoted(client)} needs a list of packets, not {quoted(packets)}"
            )
        held = list(packets)
        for kind in set(map(type, held)):
            if kind is bool or not (issubclass(kind, str) or hasattr(kind, "__index__")):
                odd = next(packet for packet in held if type(packet) is kind)
                raise InputError(
                    f"client {quoted(client)} holds {quoted(odd)}, "
                    "but packets are whole numbers or names"
                )
        return bitmaps.from_numbers(map(self.__getitem__, held))
