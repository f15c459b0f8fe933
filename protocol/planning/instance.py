"""Who holds what."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from mergecast.protocol import bitmaps
from mergecast.protocol.errors import InputError, quoted
from mergecast.protocol.limits import MAX_PACKETS
from mergecast.protocol.names import checked_name, seat_order
from mergecast.protocol.planning import shapes

Packet: TypeAlias = int | str
Holdings: TypeAlias = (
    "Instance | Mapping[Any, Iterable[Packet]] | Sequence[Iterable[Packet]] | NDArray[Any]"
)

_ADVICE = "pass booleans for a matrix, as with .astype(bool), or a set of packets for each client"


@dataclass(frozen=True)
class Instance:
    """Clients in seat order, and each one's has-set as a bitmap. Build it with `Instance.of`."""

    clients: tuple[str, ...]
    has_sets: tuple[int, ...]
    # The name of each bit. Empty means the bit numbers themselves.
    packets: tuple[str, ...] = field(default=(), compare=False)

    @classmethod
    def of(cls, holdings: Holdings) -> Self:
        """Check a mapping from client id to packets, a sequence of has-sets, or a 0/1 matrix.

        Clients and packets without names are numbered from 1. The packets `7` and `"7"` are one.
        """
        if isinstance(holdings, Instance):
            return cls(holdings.clients, holdings.has_sets, holdings.packets)
        clients, rows = shapes.names_and_rows(holdings)
        shapes.check_client_count(len(clients))
        if shapes.is_matrix(rows, isinstance(holdings, Mapping), _ADVICE):
            return cls.from_matrix(shapes.mask_of(rows), clients)
        if isinstance(holdings, np.ndarray) and holdings.ndim == 2 and holdings.size:
            raise InputError(f"the array holds more than 0 and 1; {_ADVICE}")
        return cls.from_lists(clients, rows)

    @classmethod
    def from_lists(cls, clients: Sequence[str], lists: Iterable[Iterable[Packet]]) -> Self:
        """Each client's packets, taken as packets even if they look like a matrix."""
        shapes.check_client_count(len(clients))
        numbering = _PacketNumbering()
        has_sets = [numbering.bitmap(*each) for each in zip(clients, lists, strict=True)]
        return cls._seated(clients, has_sets, numbering.by_name)

    @classmethod
    def from_matrix(
        cls, mask: NDArray[np.bool_], clients: Sequence[str] = (), packets: Sequence[str] = ()
    ) -> Self:
        """A row for each client. Columns that nobody holds are left out."""
        shapes.check_client_count(len(mask))
        held = mask.any(axis=0)
        if (count := int(held.sum())) > MAX_PACKETS:
            raise InputError(f"{count:,} packets are over the limit of {MAX_PACKETS:,}")
        return cls._seated(
            clients or shapes.numbered(len(mask)),
            [bitmaps.from_mask(row[held]) for row in mask],
            (packets[at] if packets else str(at + 1) for at in np.flatnonzero(held).tolist()),
        )

    @classmethod
    def _seated(cls, clients: Sequence[str], has_sets: list[int], packets: Iterable[str]) -> Self:
        by_client: dict[str, int] = {}
        for client, has in zip(clients, has_sets, strict=True):
            if checked_name(client) in by_client:
                raise InputError(f"client {quoted(client)} appears twice")
            by_client[client] = has
        seats = tuple(sorted(by_client, key=seat_order))
        return cls(seats, tuple(by_client[client] for client in seats), tuple(packets))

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
