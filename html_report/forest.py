"""The merge trees so far, and how each merge looks at one step of their growth."""

from collections.abc import Iterable, Sequence

from mergecast.protocol import Merge
from mergecast.protocol.planning.merge_tree import Node


class Forest:
    """With a `step`, that many merges have happened, and the rest are only outlined."""

    def __init__(
        self, clients: Iterable[str], merges: Sequence[Merge], step: int | None = None
    ) -> None:
        owners = {client: Node((client,)) for client in clients}
        for merge in merges:
            children = {id(owners[client]): owners[client] for client in merge.members}
            node = Node(merge.members, merge, tuple(children.values()))
            owners.update(dict.fromkeys(merge.members, node))
        self.size = len(owners)
        self.roots = list({id(node): node for node in owners.values()}.values())
        self.latest = merges[step - 1] if step else None
        self.coalitions = {client: merge for merge in merges[:step] for client in merge.members}
        """The largest that each client is in by now, if any."""
        self._to_come = set() if step is None else set(map(id, merges[step:]))

    def look(self, merge: Merge) -> str:
        """The end of a selector, for a merge and for the edges to its parts."""
        return ".future" if id(merge) in self._to_come else ".latest" * (merge is self.latest)

    def kind(self, merge: Merge) -> str:
        return ("g.root" if len(merge.members) == self.size else "g.coalition") + self.look(merge)

    def rate(self, client: str) -> int | None:
        merge = self.coalitions.get(client)
        return merge.rates[client] if merge else None
