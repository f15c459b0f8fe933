"""Who races whom, on which network, and the targets."""

from dataclasses import dataclass, replace

LIBTORRENT, UFTP, LARGE_BUFFERS = "libtorrent", "UFTP", "Mergecast with 4 MiB"


@dataclass(frozen=True)
class Case:
    medium: str
    """One of those of `network.hosts_on`."""
    mbit: int
    joiners: str
    other: str | None
    most_time: float | None = None
    """Over the other's time, which it must stay below."""
    most_bytes: float | None = None
    has_flow: bool = False
    least_flow: float | None = None
    """The share of a link that is left to a TCP flow."""
    congestion: str = "cubic"
    """Of every TCP connection. Cubic is the default of a stock kernel."""
    via: str | None = None


_BUFFERS = Case("switch", 1000, "empty", LARGE_BUFFERS, 1.3)
_FLOW = Case("switch", 100, "empty", None, has_flow=True, via="broadcast")

CASES = {
    "cloud": Case("unicast", 100, "damaged", LIBTORRENT, 1),
    "cloud-empty": Case("unicast", 100, "empty", LIBTORRENT, 0.9),
    "cloud-gigabit": Case("unicast", 1000, "empty", LIBTORRENT, 0.9),
    "wifi": Case("wifi", 100, "damaged", LIBTORRENT, 1.1),
    "switch": Case("switch", 100, "damaged", LIBTORRENT, 1),
    "gigabit": Case("switch", 1000, "damaged", LIBTORRENT, 1),
    "switch-empty": Case("switch", 100, "empty", UFTP, 1.1),
    "shared": Case("shared", 100, "damaged", UFTP, 0.45, most_bytes=1 / 3),
    "buffers": _BUFFERS,
    "buffers-broadcast": replace(_BUFFERS, via="broadcast"),
    "tcp": replace(_FLOW, least_flow=0.3),
    "tcp-bbr": replace(_FLOW, congestion="bbr", least_flow=0.3),
}
