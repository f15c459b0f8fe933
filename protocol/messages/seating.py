"""The members of a view, in their seats."""

from collections.abc import Mapping

from mergecast.protocol.messages import digests
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from mergecast.protocol.planning.preferences import Preferences


class Seating:
    def __init__(self, members: Mapping[Address, Hello]) -> None:
        """`members` are in seat order."""
        self.members = members
        self.digest = digests.view(members)
        self.addresses = tuple(members)
        self.hellos = tuple(members.values())
        self.ids = tuple(address.id for address in members)
        self.seats = {address: seat for seat, address in enumerate(members)}

    def __len__(self) -> int:
        return len(self.ids)

    @property
    def has_sets(self) -> list[int]:
        return [hello.bitmap for hello in self.hellos]

    @property
    def preferences(self) -> Preferences:
        """Each member names its own price. One that asks for fairness gets it, at no cost."""
        prices = tuple(hello.cost for hello in self.hellos)
        return Preferences(prices, any(hello.fair for hello in self.hellos))

    def all_have(self, feature: str) -> bool:
        return all(feature in hello.features for hello in self.hellos)
