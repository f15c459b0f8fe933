"""The second agent with one fault each. The first argument names the fault."""

import json
import sys

import second_agent
from cryptography.hazmat.primitives.ciphers import Cipher, algorithms, modes
from from_spec import encryption, generations, links, placing, sparse
from from_spec.agent import generation as decoding
from from_spec.agent import view as viewing
from from_spec.agent.carriers import Carrier
from from_spec.agent.connection import Connection
from from_spec.agent.direct import Direct, pulls
from from_spec.agent.exchange import Exchange
from from_spec.agent.fetching import ManifestSource
from from_spec.agent.folder import Folder
from from_spec.agent.folder_v2 import FolderV2
from from_spec.agent.generation import Generation
from from_spec.agent.lifecycle import Agent
from from_spec.agent.link import Link
from from_spec.agent.link_ends import Puller, Server
from from_spec.agent.messages import Reader
from from_spec.agent.presence import Presence
from from_spec.agent.roster import Roster
from from_spec.agent.switchboard import Switchboard
from from_spec.agent.view import View
from from_spec.negotiation import Negotiation
from from_spec.planning import Planner
from from_spec.rows import Code

# The method that a fault replaces, and what it always returns instead.
CONSTANT = {
    "no_will": (Link, "set_will", None),
    "never_says_goodbye": (Link, "leave", None),
    "believes_repeats": (Reader, "is_repeat", False),
    "trusts_every_move": (Negotiation, "require", None),
    "never_raises_alpha": (Planner, "raise_alpha", None),
    "finds_no_candidate": (Negotiation, "search_share", None),
    "has_no_window": (Exchange, "window", range(1 << 18)),
    "asks_for_no_top_ups": (Exchange, "want", None),
    "leaves_latecomers_behind": (View, "is_someone_late", False),
    "trusts_any_manifest": (ManifestSource, "is_right", True),
    "repeats_only_its_hello": (View, "repeat", None),
    "gives_no_receipts": (Carrier, "receipts", []),
    "waits_for_no_receipt": (Carrier, "has_room", True),
    "leaves_zeros_wrong": (FolderV2, "fill_zeros", None),
    "makes_no_links": (FolderV2, "make_links", None),
    "serves_older_agents": (Agent, "is_too_old", False),
    "has_one_salt": (encryption, "salt_of", bytes(16)),
    "never_counts": (Link, "next_counter", 0),
    "splits_no_packet": (placing, "split", False),
    "always_claims_to_be_complete": (Folder, "is_complete", True),
    "serves_strangers": (Direct, "is_welcome", True),
    "never_stops_pulling": (Direct, "has_run_dry", False),
    "never_calls_back": (Direct, "call_back", None),
    "lists_nobody_as_unreached": (Direct, "unreached", []),
    "takes_records_of_any_length": (Connection, "limit", 1 << 30),
    "tells_of_no_gains": (Server, "tell_gains", None),
}
FAULTS = {
    name: (owner, method, lambda *_, value=value: value)
    for name, (owner, method, value) in CONSTANT.items()
}


def replaces(owner, method):
    """The fault is called in the method's place, with the honest one before its arguments."""

    def register(fault):
        FAULTS[fault.__name__] = owner, method, fault

    return register


@replaces(Link, "publish")
def retains_everything(honest, link, topic, payload, retain):
    return honest(link, topic, payload, retain=True)


@replaces(Reader, "parse")
def chokes_on_unknown_fields(honest, reader, payload):
    return None if b"x-later" in payload else honest(reader, payload)


@replaces(Reader, "parse")
def reads_any_version(honest, reader, payload):
    return honest(reader, json.dumps({**json.loads(payload), "v": 1}).encode())


@replaces(Roster, "order")
def sorts_ids_as_text(_honest, _roster, peer):
    return peer[0]


@replaces(Negotiation, "proposal")
def swaps_its_rates(honest, negotiation, parts):
    proposal = honest(negotiation, parts)
    return proposal and {**proposal, "rates": proposal["rates"][::-1]}


@replaces(View, "accept")
def commits_at_once(honest, view):
    honest(view)
    view.say("commit", plan=view.plan)


@replaces(Generation, "__init__")
def shifts_its_seed(honest, generation, folder, packets, code, seed, seat):
    honest(generation, folder, packets, code, seed + 1, seat)


@replaces(Code, "first_good_seed")
def keeps_its_first_seed(honest, code, seat, _start):
    return honest(code, seat)


@replaces(Generation, "own_rows")
def spoils_its_rows(honest, generation):
    return [row._replace(payload=row.payload[::-1]) for row in honest(generation)]


@replaces(Generation, "top_up")
def pads_its_top_ups(honest, generation, column):
    frame = honest(generation, column)
    return frame._replace(payload=frame.payload.ljust(generation.length, b"\0"))


@replaces(Link, "seal")
def tags_without_the_topic(honest, link, _topic, payload):
    return honest(link, "", payload)


@replaces(Link, "unseal")
def takes_what_has_no_tag(honest, link, topic, payload):
    return honest(link, topic, payload) or payload


@replaces(Link, "unseal")
def checks_no_tags(_honest, _link, _topic, payload):
    return payload[:-32]


@replaces(Link, "seal")
def sends_frames_in_the_clear(honest, link, topic, payload):
    return honest(link, topic, payload) if link.sender(topic) else payload


@replaces(Link, "connect")
def counts_afresh_on_each_connection(honest, link):
    link.client.on_disconnect = lambda *_: setattr(link, "counter", 0)
    honest(link)


@replaces(encryption, "body_of")
def checks_no_gcm_tag(_honest, key, swarm, _topic, data):
    run_key, nonce = encryption.run_key(key, swarm, data[:16]), bytes(7) + data[16:21].ljust(5)
    return Cipher(algorithms.AES(run_key), modes.GCM(nonce)).decryptor().update(data[21:-16])


@replaces(Presence, "on_withdrawal")
def believes_withdrawals(honest, presence, peer):
    return honest(presence, peer) if peer == presence.me else presence.forget(peer)


@replaces(View, "all_have")
def is_sparse_on_its_own(honest, view, feature):
    return feature == "sparse" or honest(view, feature)


@replaces(viewing, "runs")
def negotiates_each_generation(_honest, numbering, has_sets):
    return generations.deal(numbering, has_sets)


@replaces(viewing, "runs")
def joins_the_runs(honest, numbering, has_sets):
    return [[packet for run in honest(numbering, has_sets) for packet in run]]


@replaces(placing, "coefficients")
def xors_split_packets(honest, *inputs):
    return [bytes(map(bool, row)) for row in honest(*inputs)]


@replaces(placing, "coefficients")
def splits_by_the_first_seed(honest, view, generation, _seed, *rest):
    return honest(view, generation, 0, *rest)


@replaces(sparse, "choose")
def forgets_left_overs(honest, *inputs):
    return [shape for shape in honest(*inputs) if shape.terms]


@replaces(sparse, "choose")
def never_falls_back(_honest, packets, members, rates, capacity):
    slices, rest = placing.place(packets, [member.has for member in members], rates, capacity)
    dense = sparse.Shape(rest, sparse.honest_rates(members, rest, 0))
    return [*(sparse.of_slice(rows, len(members)) for rows in slices), dense]


@replaces(decoding, "decode")
def decodes_only_xors(honest, rows, known, columns):
    return honest([row for row in rows if max(row[0]) == 1], known, columns)


@replaces(Generation, "top_up")
def serves_only_256_columns(honest, generation, column):
    return honest(generation, column) if column < 256 else None


@replaces(Link, "leave")
def says_no_bye(honest, link):
    link.key = None
    honest(link)


@replaces(Presence, "evict")
def drops_peers_quietly(_honest, presence, peer):
    presence.forget(peer)


@replaces(second_agent, "millionths")
def announces_whole_prices(honest, price):
    return honest(price) // 10**6


@replaces(Planner, "__init__")
def ignores_preferences(honest, planner, has, _costs, _fair, generation):
    honest(planner, has, [1] * len(has), False, generation)


@replaces(FolderV2, "inside")
def follows_links(_, folder, name):
    return folder.root / name


@replaces(View, "result")
def misreports_its_plan(honest, view):
    code, plan = honest(view)
    return code, plan | {"sum_rate": plan["sum_rate"] + 1}


@replaces(Direct, "as_hashing")
def shows_its_packets_while_pulling(honest, direct):
    return honest(direct) | {"has": direct.has}


@replaces(Direct, "as_hashing")
def shows_no_progress(honest, direct):
    return honest(direct) | {"hashed": 0}


@replaces(Roster, "preparing")
def leaves_pullers_behind(honest, roster):
    return [peer for peer in honest(roster) if not pulls(roster.hellos[peer])]


@replaces(links, "derive")
def links_without_the_key(honest, terms, shared, salt):
    return honest(terms._replace(key=None), shared, salt)


@replaces(Server, "take")
def chokes_on_unknown_records(honest, server, record):
    if record[0] > links.REFUSED:
        raise links.LinkError
    honest(server, record)


@replaces(links, "piece")
def pads_its_pieces(honest, packet, data):
    return honest(packet, data.ljust(64, b"\0"))


@replaces(Puller, "pick")
def asks_for_all_at_once(_honest, puller, wanted):
    return sorted(wanted & (puller.on_offer or set()))


@replaces(Switchboard, "distrust")
def forgives_wrong_pieces(_honest, board, peer):
    board.close((peer, False))


@replaces(Direct, "__init__")
def announces_no_port(honest, direct, *inputs):
    honest(direct, *inputs)
    direct.offer["port"] = None


@replaces(second_agent, "main")
def knows_no_via(honest):
    """This is no fault in a program without the feature `direct`."""
    return 2 if "--via" in sys.argv else honest()


if __name__ == "__main__":
    owner, method, fault = FAULTS[sys.argv.pop(1)]
    honest = getattr(owner, method)
    setattr(owner, method, lambda *values, **named: fault(honest, *values, **named))
    sys.exit(second_agent.main())
