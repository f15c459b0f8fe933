"""How much of what a member lacked it has got back."""

from mergecast.protocol.interface.events import Recovered
from mergecast.protocol.transfer.ledger import Ledger


class Recovery:
    """It counts out of the most that was ever lacking, as pieces can be lost on the way too."""

    def __init__(self, ledger: Ledger) -> None:
        self._ledger = ledger
        self._missing = self._bytes = self._most_bytes = self._most_pieces = 0
        self.look()

    def look(self) -> Recovered:
        ledger, layout = self._ledger, self._ledger.layout
        before, self._missing = self._missing, layout.missing(ledger.has | ledger.unwanted)
        self._bytes += layout.bytes_in(self._missing & ~before)
        self._bytes -= layout.bytes_in(before & ~self._missing)
        pieces = ledger.lacks.bit_count()
        most_pieces = self._most_pieces = max(self._most_pieces, pieces)
        most_bytes = self._most_bytes = max(self._most_bytes, self._bytes)
        return Recovered(most_pieces - pieces, most_pieces, most_bytes - self._bytes, most_bytes)
