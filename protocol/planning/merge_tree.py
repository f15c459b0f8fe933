"""A plan's merges as a tree of coalitions."""

from dataclasses import dataclass

from mergecast.protocol.planning.plan import Merge, Plan


@dataclass(frozen=True)
class Node:
    """A coalition in the merge tree. A single client has no merge and no children."""

    members: tuple[str, ...]
    merge: Merge | None = None
    children: tuple["Node", ...] = ()


def merge_tree(plan: Plan) -> Node:
    owners = {client: Node((client,)) for client in plan.rates}
    for merge in plan.merges:
        children = {id(owners[client]): owners[client] for client in merge.members}
        node = Node(merge.members, merge, tuple(children.values()))
        owners.update(dict.fromkeys(merge.members, node))
    return next(iter(owners.values()))
