"""What the feature `groups` computes: who is seated, who speaks, and which reports are repeats."""

from .digests import DEFAULT_COST, Member, seat_order

LARGEST_WITHOUT_A_CROWD = 8


def has_groups(hello):
    return "groups" in hello.get("features", ["groups"])


def applies_to_view(roster):
    return all(has_groups(each) for each in roster if each.get("stage", "ready") == "ready")


def _unseated(roster):  # [G1]
    if not all(map(has_groups, roster)):
        return set()
    aside = {each["id"] for each in roster if each.get("group", {}).get("aside")}
    keepers = {each["id"] for each in roster if each.get("group", {}).get("keeps")}
    return aside - {min(keepers)} if keepers and keepers <= aside else aside


def seated(roster):
    """The members of the view, in seat order. An agent is its hello, with id and incarnation."""
    ready = [each for each in roster if each.get("stage", "ready") == "ready"]
    aside, is_grouped = _unseated(roster), applies_to_view(roster)
    members = [
        Member(
            each["id"],
            each["incarnation"],
            frozenset(each["has"]),
            each.get("cost", DEFAULT_COST),
            each.get("fair", False),
            each.get("group", {}).get("exits", 0) if is_grouped else 0,
        )
        for each in ready
        if each["id"] not in aside
    ]
    return sorted(members, key=lambda member: seat_order(member.id))


def speakers(members):  # [G5]
    """The seats that negotiate, if all members have the feature."""
    seats = range(len(members))
    if len(members) <= LARGEST_WITHOUT_A_CROWD:
        return list(seats)
    everything = frozenset().union(*(member.has for member in members))

    def stands_alone(member):
        is_undercut = any(m.cost < member.cost and m.has == everything for m in members)
        return any(m.fair for m in members) and member.has and not is_undercut

    def speaker_of(member):
        equals = [
            j for j in seats if (members[j].has, members[j].cost) == (member.has, member.cost)
        ]
        return min(equals, key=lambda j: (members[j].incarnation, j))

    return [j for j in seats if stands_alone(members[j]) or speaker_of(members[j]) == j]


def report_topic(swarm, name, incarnation):
    return f"mergecast/v1/{swarm}/report/{name}/{incarnation}"


def taken(messages):
    """Whether each (topic, type, seq) of one sender counts, or is a repeat. [M6]"""
    counted, verdicts = [], []
    for topic, kind, seq in messages:
        if topic == "report":
            rivals = [earlier for _, _, earlier in counted]
        elif kind == "hello":
            rivals = [earlier for _, its_kind, earlier in counted if its_kind == "hello"]
        else:
            rivals = [earlier for its_topic, _, earlier in counted if its_topic == "agent"]
        verdicts.append(seq > max(rivals, default=0))
        counted += [(topic, kind, seq)] * verdicts[-1]
    return verdicts
