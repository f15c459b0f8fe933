"""Receipts on behalf of a member that gives none, so that one controller serves all.

Such a member speaks only when it lacks something. Its silence is taken to mean that all has come.
"""

from mergecast.protocol.messages.models import Receipt, Reception
from mergecast.protocol.multicast.path import Path

_SILENCE = 0.6
"""A member that loses datagrams says so more often than this."""


class LossReports:
    def __init__(self, path: Path) -> None:
        self.path = path
        self._reported = (0, 0)
        self._seq, self._received = 0, 0.0
        self._quiet_since: tuple[float, int] | None = None

    def on_sent(self, seq: int, size: int, now: float) -> None:
        self.path.on_sent(seq, size, now)
        if not self._quiet_since:
            self._quiet_since = now, seq
        elif now >= self._quiet_since[0] + _SILENCE:
            self._confirm(self._quiet_since[1], 1, now)
            self._quiet_since = now, seq

    def on_reception(self, reception: Reception, now: float) -> None:
        seq, received = self._reported
        if reception.seq > seq:
            self._reported, self._quiet_since = (reception.seq, reception.received), None
            share = (reception.received - received) / (reception.seq - seq)
            self._confirm(reception.seq, min(1, max(0, share)), now)

    def _confirm(self, seq: int, share: float, now: float) -> None:
        """The time of sending stands for that of arrival, so no queue is ever seen."""
        if seq > self._seq and (burst := self.path.flight.sending_of(seq)):
            self._seq, self._received = seq, self._received + share * (seq - self._seq)
            receipt = Receipt.model_construct(
                seat=0, datagram=seq, received=round(self._received), at=round(1000 * burst.at)
            )
            self.path.on_receipt(receipt, now)
