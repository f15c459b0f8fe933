"""What an agent, or a local swarm of them, hands back."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from mergecast.protocol import Instance, Plan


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

    def to_json(self) -> dict[str, Any]:
        return {
            **self.plan.to_json(),
            "view": self.view,
            "control_messages": self.control_messages,
            "dropped": dict(self.dropped),
        }
