"""Errors, sorted by who is at fault."""


class MergecastError(Exception):
    """Base of every error that Mergecast raises on purpose. Its text is one line for people."""


class InputError(MergecastError, ValueError):
    """The caller gave something unusable. Trying again unchanged will not help."""


class PlanError(MergecastError):
    """A well-formed plan is not feasible, or its certificate does not prove it minimal."""


class SwarmError(MergecastError):
    """The swarm could not finish: the broker, a peer or the disk failed, or time ran out."""


class MessageError(MergecastError):
    """Bytes from the network are not a valid message. Agents drop and count them."""

    def __init__(self, kind: str, detail: str = "") -> None:
        super().__init__(f"{kind}: {detail}" if detail else kind)
        self.kind = kind


class PeerError(MergecastError):
    """The member in `seat` sent a valid message that the has-sets prove wrong."""

    def __init__(self, seat: int, detail: str) -> None:
        super().__init__(detail)
        self.seat = seat


def quoted(value: object, limit: int = 40) -> str:
    """Someone else's value, made short and printable enough to stand in a message."""
    text = repr(value)
    return text if len(text) <= limit else text[: limit - 3] + "..."


def listed(names: list[str], limit: int = 8) -> str:
    """The first few names, and how many more there are."""
    more = f" and {len(names) - limit} more" if len(names) > limit else ""
    return ", ".join(names[:limit]) + more
