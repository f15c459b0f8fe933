"""One allowance of memory for the traffic of all connections, and who goes when it is spent."""

from typing import Protocol


class Holder(Protocol):
    def blame(self) -> float: ...

    def abort(self) -> None: ...


class Budget:
    """Nobody ever waits for space, because a slow client would then hold up the others."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.used = 0
        self.holders: set[Holder] = set()

    def enforce(self) -> None:
        while self.used > self._most and self.holders:
            worst = max(self.holders, key=lambda each: each.blame())
            self.holders.remove(worst)
            worst.abort()
