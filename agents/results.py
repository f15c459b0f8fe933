"""What an agent, or a local swarm of them, hands back."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from mergecast.protocol import Instance, Manifest, Plan


@dataclass(frozen=True)
class Agreement:
    """A plan that every member of a view has accepted."""

    plan: Plan
    instance: Instance
    """The members, and the has-sets that they announced."""
    view: str
    control_messages: int
    """Publishes by this agent, or by all agents of a local swarm."""
    dropped: Mapping[str, int]
    """Messages that were received and not used, by cause."""
    lost_members: tuple[str, ...] = ()
    """The agents that went, or stopped answering, before the plan was agreed."""

    def to_json(self) -> dict[str, Any]:
        return {
            **self.plan.to_json(),
            "view": self.view,
            "control_messages": self.control_messages,
            "dropped": dict(self.dropped),
            "lost_members": list(self.lost_members),
        }


@dataclass(frozen=True)
class Repair:
    """What one agent did to its folder. `rates` to `unicast` are about the whole swarm's first
    agreed plan, and count transmissions of one piece. They never cover what was pulled: a plan that
    pulls left empty, or that a member gave up for pulls, gives way to the next."""

    manifest: str
    members: tuple[str, ...]
    incomplete_files: tuple[str, ...]
    """Files that still lack pieces. All others are verified and synced, but for `problems`."""
    backup: Path | None
    """What `undo` would put back, if this repair changed a folder that held anything."""
    pieces_sent: int
    bytes_sent: int
    pieces_received: int
    bytes_received: int
    pieces_recovered: int
    datagrams_sent: int
    repair_datagrams_sent: int
    served_over_mqtt: bool
    """Whether some sender's multicast did not arrive here."""
    control_messages: int
    dropped: Mapping[str, int]
    rates: Mapping[str, int]
    sum_rate: int
    minimum: int
    """α* of the whole set. `sum_rate` is the sum over generations, and can be a little more."""
    uncoded_broadcast: int
    unicast: int
    lost_members: tuple[str, ...] = ()
    """The agents that this one went on without, and that may not be whole."""
    holders_of_missing: tuple[str, ...] = ()
    """Agents that announced pieces which this one still lacks, and went or sent them wrong."""
    problems: Mapping[str, str] = field(default_factory=dict)
    """The paths that could not be read, written or given their mode, each with its cause."""
    replaced: tuple[str, ...] = ()
    """The paths whose data was overwritten or cut off, or that were moved out of the way."""
    pruned: tuple[str, ...] = ()
    pieces_relayed: int = 0
    """The part of `pieces_sent` that also went through the broker, where multicast failed."""
    pieces_pulled: int = 0
    """The part of `pieces_received` that came straight from other members, outside any plan."""
    bytes_pulled: int = 0
    pieces_served: int = 0
    """The part of `pieces_sent` that other members pulled."""
    bytes_served: int = 0
    via_reason: str | None = None
    """Why this member pulled or did not. One that lacked nothing gives the others' reason."""
    bytes_on_wire: int = 0
    """What the pieces that it sent took on the network, compressed and with repair symbols."""

    @property
    def via(self) -> str:
        """How this member's data travelled: "broadcast", "direct", "both" or "none"."""
        direct = self.pieces_pulled + self.pieces_served
        planned = self.pieces_received + self.pieces_sent - direct
        return ("both" if planned else "direct") if direct else "broadcast" if planned else "none"

    @property
    def complete(self) -> bool:
        return not self.incomplete_files and not self.problems

    def to_json(self) -> dict[str, Any]:
        return {
            "complete": self.complete,
            **asdict(self),
            "backup": self.backup and str(self.backup),
            "via": self.via,
        }


@dataclass(frozen=True, kw_only=True)
class Update(Repair):
    """A repair by a lasting ticket. Unless it is `complete`, the version has not gone in."""

    version: int
    published: int
    """Seconds since 1970."""
    publisher_reached: bool
    """Otherwise there may be a newer version, which none of the members had heard of."""
    applied: bool
    withdrawn: tuple[str, ...] = ()
    """The paths that the version no longer has, and that are now in the backup."""
    edits: tuple[str, ...] = ()
    """The user's own versions of files, which are now in the backup."""

    @property
    def complete(self) -> bool:
        return self.applied


@dataclass(frozen=True)
class Version:
    """What `publish` has made of a folder. The paths are files and links."""

    number: int
    published: int
    """Seconds since 1970."""
    manifest: Manifest = field(repr=False)
    is_new: bool = False
    added: tuple[str, ...] = ()
    changed: tuple[str, ...] = ()
    withdrawn: tuple[str, ...] = ()
    backup: Path | None = None
    """After a rollback, what the publisher's folder held before."""

    def to_json(self) -> dict[str, Any]:
        fields = {**vars(self), "manifest": self.manifest.digest}
        fields["backup"] = self.backup and str(self.backup)
        return {"version": fields.pop("number"), **fields}
