"""Who races whom, on which network, and the targets."""

from dataclasses import dataclass, field, replace

from benchmarks.racing import rsync, torrent, udpcast, uftp

PEERS = {"uftp": uftp, "udpcast": udpcast, "libtorrent": torrent, "rsync": rsync}


@dataclass(frozen=True)
class Scenario:
    ours: dict[str, dict] = field(default_factory=lambda: {"multicast": {}})
    """Each way to run Mergecast, with the arguments of `agents.run`."""
    peers: tuple[str, ...] = ()
    """Times are divided by that of the first, or if there is none, of our first way."""
    time_target: float | None = None
    wire_target: float | None = None
    medium: str = "switch"
    hosts: int = 8
    mib: int = 256
    mbit: int = 100
    damaged: bool = True
    """Otherwise the first host has a whole copy, and the others nothing."""
    offload: bool = True


_MQTT = {"mqtt": {"multicast": False}}
_RACE = Scenario(wire_target=1.10)

SCENARIOS = {
    "shared": replace(
        _RACE, medium="shared", peers=("uftp", "udpcast", "libtorrent", "rsync"), time_target=0.5
    ),
    "switch": replace(_RACE, peers=("libtorrent", "uftp", "udpcast", "rsync"), time_target=1),
    "encrypted": Scenario({"multicast": {}, "encrypted": {"encrypted": True}}, time_target=1.15),
    "loss-5": Scenario({"multicast": {"loss": 0.05}}, wire_target=1.25, offload=False),
    "loss-20": Scenario({"multicast": {"loss": 0.2}}, offload=False),
    "blocked": Scenario({"multicast": {"blocked": True}}),
    "killed": Scenario({"multicast": {"killed": True}}),
    "mqtt": Scenario(_MQTT),
    "one-source": Scenario(peers=("uftp",), time_target=1.15, damaged=False),
    "gigabit": Scenario(
        {"multicast": {}, **_MQTT},
        peers=("rsync",),
        time_target=1.5,
        hosts=2,
        mib=1024,
        mbit=1000,
        damaged=False,
    ),
}
