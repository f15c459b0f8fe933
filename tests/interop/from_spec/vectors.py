"""Works out the outputs in docs/vectors.json. Each section has a function of the same name.

To add a vector, write its name and input into the file, and run this in tests/interop:

    python -m from_spec.vectors ../../docs/vectors.json

Outputs that are already there are frozen, and stay as they are.
"""

import base64
import hashlib
import json
import re
import sys
from collections import defaultdict
from pathlib import Path

from . import (
    changes,
    digests,
    encryption,
    field,
    generations,
    groups,
    links,
    placing,
    sparse,
    versions,
)
from . import datagrams as multicast
from . import rows as coding
from .frames import Frame, cut_into_chunks
from .manifests import Numbering, hash_in_version_2, manifest_digest, spelled
from .negotiation import Negotiation
from .tags import read_key, tag


def _seated(members):
    members = [digests.Member(**{**member, "has": frozenset(member["has"])}) for member in members]
    return sorted(members, key=lambda member: digests.seat_order(member.id))


def _filler(length):
    return hashlib.shake_128(b"filler").digest(length)


def bitmaps(packets):
    bitmap = digests.to_bitmap(packets)
    return {"hex": bitmap.hex(), "has": base64.b64encode(bitmap).decode(), "size": len(packets)}


def views(manifest, members):
    members = _seated(members)
    return {"seats": [m.id for m in members], "view": digests.view_digest(members, manifest)}


def plans(manifest, members, columns):
    members = _seated(members)
    return _negotiated(digests.view_digest(members, manifest), members, columns)


def _negotiated(view, members, columns):
    has = [member.has for member in members]
    holdings = [has] if columns is None else [generations.cut_down(has, c) for c in columns]
    moves, results, histories = defaultdict(dict), [], []
    for number, held in enumerate(holdings):
        talks = Negotiation(view, number, members, held, range(len(has)), moves.__getitem__)
        start = talks.history
        assert not list(talks.run()), "whoever plays every seat waits for nobody"
        results.append({"start": start, "merges": talks.merges, "rates": talks.planner.rates})
        histories.append(talks.history)
    return {"view": view, "generations": results, "plan": digests.plan_digest(view, histories)}


def manifests(manifest):
    return {"digest": manifest_digest(manifest)}


def packets(piece_size, file_sizes):
    numbering = Numbering(piece_size, file_sizes)
    return {
        "packets": [list(map(list, pieces)) for pieces in numbering.packets],
        "singles": list(map(list, numbering.pack_of.items())),
    }


def announcements(piece_size, file_sizes, damaged):
    numbering = Numbering(piece_size, file_sizes)
    pieces = {piece for packet in numbering.packets for piece in packet}
    good = {piece for piece in pieces if [piece.file, piece.offset] not in damaged}
    return {"has": sorted(numbering.announced(good))}


def dealing(piece_size, file_sizes, has):
    return {"columns": generations.deal(Numbering(piece_size, file_sizes), list(map(set, has)))}


def windows(piece_size, rows):
    return {"ends": [generations.window_end(piece_size, rows, g) for g in range(len(rows))]}


def products(a, b):
    return {"product": field.multiply(a, b), "inverse_of_a": field.inverse(a)}


def coefficients(**inputs):
    return {"coefficients": [row.hex() for row in coding.coefficients(**inputs)]}


def seeds(**inputs):
    code, every = coding.Code(**inputs), range(coding.LAST_SEED + 1)
    seats = range(len(code.held))
    return {"bad_seeds": [[s for s in every if not code.is_good(s, seat)] for seat in seats]}


def rows(packets, **inputs):
    packets = dict(enumerate(map(bytes.fromhex, packets)))
    length = max(map(len, packets.values()))
    matrix = coding.coefficients(columns=len(packets), **inputs)
    return {"rows": [coding.encode(factors, packets, length).hex() for factors in matrix]}


def frames(payload, **header):
    return {"frame": Frame(**header, payload=bytes.fromhex(payload)).to_bytes().hex()}


def chunks(frame, **inputs):
    return {"chunks": [c.to_bytes().hex() for c in cut_into_chunks(bytes.fromhex(frame), **inputs)]}


def blocks(bytes_by_generation):
    found = [
        [generation, len(block), len(symbols := multicast.source_symbols(block)), len(symbols[0])]
        for generation, length in enumerate(bytes_by_generation)
        for block in multicast.blocks(bytes(length))
    ]
    return {"blocks": found}


def symbols(block_bytes, position):
    symbol = multicast.symbol(_filler(block_bytes), position)
    sha256 = hashlib.sha256(symbol).hexdigest()
    return {"length": len(symbol), "start": symbol[:16].hex(), "sha256": sha256}


def datagrams(symbol, key, **header):
    key = key and bytes.fromhex(key)
    return {"datagram": multicast.datagram(**header, symbol=bytes.fromhex(symbol), key=key).hex()}


def tags(key_file, topic, payload):
    key = read_key(bytes.fromhex(key_file))
    return {"key": key.hex(), "tag": tag(key, topic, bytes.fromhex(payload)).hex()}


def salts(sender_id, incarnation):
    return {"salt": encryption.salt_of(sender_id, incarnation).hex()}


def run_keys(key, swarm, sender_id, incarnation):
    salt = encryption.salt_of(sender_id, incarnation)
    return {"run_key": encryption.run_key(bytes.fromhex(key), swarm, salt).hex()}


def encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body):
    key, salt = bytes.fromhex(key), encryption.salt_of(sender_id, incarnation)
    payload = encryption.payload(key, swarm, salt, counter, topic, bytes.fromhex(body))
    assert encryption.body_of(key, swarm, topic, payload).hex() == body
    return {"payload": payload.hex()}


def encrypted_datagrams(key, sender_id, incarnation, symbol, **fields):
    key, salt = bytes.fromhex(key), encryption.salt_of(sender_id, incarnation)
    datagram = encryption.datagram(key, salt=salt, symbol=bytes.fromhex(symbol), **fields)
    return {"datagram": datagram.hex()}


def v2_names(name):
    return {"spelled": spelled(bytes.fromhex(name))}


def v2_hashes(piece):
    return {"blake3": hash_in_version_2(bytes.fromhex(piece))}


def v2_manifests(manifest):
    return manifests(manifest)


def v2_packets(piece_size, files):
    numbering = Numbering(piece_size, [size for size, _ in files], [each for _, each in files])
    return {
        "packets": [list(map(list, pieces)) for pieces in numbering.packets],
        "repeats": sorted(list(map(list, each)) for each in numbering.places.values() if each[1:]),
    }


def _drawn(packets, lack):
    """Made-up has-sets, and their run."""
    chance, seats = _filler(packets * len(lack)), len(lack)
    has = [
        frozenset(p for p in range(packets) if chance[p * seats + j] >= lack[j])
        for j in range(seats)
    ]
    return has, [p for p in range(packets) if 0 < sum(p in each for each in has) < seats]


def _hashed_if_long(value):
    text = json.dumps(value, separators=(",", ":"))
    return value if len(text) <= 1000 else hashlib.sha256(text.encode()).hexdigest()


def sparse_classes(has):
    anywhere = set().union(*has)
    run = [p for p in anywhere if not all(p in each for each in has)]
    return {"classes": [[list(lackers), each] for lackers, each in placing.classes(run, has)]}


def sparse_rows(rates, capacity):
    return {"senders": placing.senders_by_slice(rates, capacity)}


def sparse_placing(packets, lack, rates, capacity):
    has, run = _drawn(packets, lack)
    slices, left_over = placing.place(run, has, rates, capacity)
    shapes = [list(sparse.of_slice(rows, len(has))) for rows in slices]
    return {"slices": _hashed_if_long(shapes), "left_over": _hashed_if_long(left_over)}


def sparse_coefficients(**inputs):
    return {"coefficients": [row.hex() for row in placing.coefficients(**inputs)]}


def sparse_dealing(packets, lack, capacity, limit):
    has, run = _drawn(packets, lack)
    hands = sparse.deal(run, has, capacity, limit)
    return {"count": len(hands), "hands": _hashed_if_long(hands)}


def sparse_choice(packets, lack, capacity, costs, fair):
    has, run = _drawn(packets, lack)
    members = [digests.Member("", "", *each, fair) for each in zip(has, costs, strict=True)]
    rates = sparse.honest_rates(members, run, 0)
    shapes = sparse.choose(run, members, rates, capacity)
    return {
        "rates": rates,
        "rows": sum(sum(shape.rates) for shape in shapes),
        "slices": sum(bool(shape.terms) for shape in shapes),
        "dense": sum(not shape.terms for shape in shapes),
        "generations": _hashed_if_long(list(map(list, shapes))),
    }


def _link_ends(key, opener_secret, acceptor_secret, **terms):
    terms = links.Terms(**terms, key=key and bytes.fromhex(key))
    opener = links.End(terms, bytes.fromhex(opener_secret), is_opener=True)
    acceptor = links.End(terms, bytes.fromhex(acceptor_secret), is_opener=False)
    opener.meet(acceptor.greeting)
    acceptor.meet(opener.greeting)
    return opener, acceptor


def link_keys(**inputs):
    ends = _link_ends(**inputs)
    return {"greetings": [e.greeting.hex() for e in ends], "keys": [e.key.hex() for e in ends]}


def link_records(kind, **body):
    if kind == links.INTRO:
        record = links.intro((body["sender_id"], body["incarnation"]), body["serves"])
    elif kind == links.PIECE:
        record = links.piece(body["packet"], bytes.fromhex(body["data"]))
    elif kind == links.HOLDS:
        record = links.holds(body["packets"])
    else:
        record = links.listing(kind, body["packets"])
    return {"record": record.hex()}


def link_streams(from_opener, from_acceptor, **inputs):
    ends, sent = _link_ends(**inputs), []
    for end, other, records in zip(ends, ends[::-1], (from_opener, from_acceptor), strict=True):
        sealed = [end.seal(bytes.fromhex(record)) for record in records]
        assert [other.unseal(each[4:]).hex() for each in sealed] == records
        sent.append([each.hex() for each in sealed])
    return {"from_opener": sent[0], "from_acceptor": sent[1]}


def trains(swarm, key, manifest, train, position):
    data = multicast.train(swarm, manifest, train, key and bytes.fromhex(key))[position]
    sha256 = hashlib.sha256(data).hexdigest()
    return {"length": len(data), "header": data[: multicast.HEADER.size].hex(), "sha256": sha256}


def group_views(manifest, roster):
    members = groups.seated(roster)
    return {"seats": [m.id for m in members], "view": digests.view_digest(members, manifest)}


def _speakers(roster):
    members = groups.seated(roster)
    everybody = list(range(len(members)))
    return members, groups.speakers(members) if groups.applies_to_view(roster) else everybody


def speakers(roster):
    return {"speakers": _speakers(roster)[1]}


def crowd_plans(manifest, roster, columns):
    members, seats = _speakers(roster)
    view = digests.view_digest(members, manifest)
    is_fair = any(member.fair for member in members)
    result = _negotiated(view, [members[seat]._replace(fair=is_fair) for seat in seats], columns)
    by_speaker = [dict(zip(seats, each["rates"], strict=True)) for each in result["generations"]]
    by_seat = [[rates.get(seat, 0) for seat in range(len(members))] for rates in by_speaker]
    return {"speakers": seats, **result, "rates_by_seat": by_seat}


def reports(key, swarm, sender_id, incarnation, counter, body):
    topic = groups.report_topic(swarm, sender_id, incarnation)
    encrypted = encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body)
    tagged = tag(bytes.fromhex(key), topic, bytes.fromhex(body))
    return {"topic": topic, "tag": tagged.hex(), "encrypted": encrypted["payload"]}


def report_repeats(messages):
    return {"taken": groups.taken(messages)}


def visits(receiver, probe):
    is_ipv4 = re.fullmatch(r"([0-9]{1,3}\.){3}[0-9]{1,3}", probe.get("trains", ""))
    return {"trains_for": probe["trains"] if is_ipv4 and receiver in probe["ask"] else None}


def hello_lists(hosts, changed):
    is_valid = len(hosts) <= 16 and len(changed) <= 8 and min(changed, default=0) >= 0
    return {"valid": is_valid and all(re.fullmatch("[0-9a-f:.]{2,45}", host) for host in hosts)}


def _made_of(parts):
    """Each part is so many bytes of the filler, or as a negative number so many zeros."""
    return b"".join(_filler(part) if part > 0 else bytes(-part) for part in parts)


def cuts(parts):
    data = _made_of(parts)
    return {"cuts": [at for at in range(len(data)) if changes.is_cut(data, at)]}


def anchors(parts, piece_size):
    return {"anchors": _hashed_if_long(changes.anchors(_made_of(parts), piece_size))}


def segments(parts):
    text = _made_of(parts)
    return {"lengths": [*map(len, changes.segments(text))], "index": changes.index(text).hex()}


def skips(piece_size, file_sizes, has, skipped):
    numbering = Numbering(piece_size, file_sizes)
    has_sets = changes.as_asked(numbering, [*map(set, has)], [*map(set, skipped)])
    return {"has": [*map(sorted, has_sets)], "runs": generations.runs(numbering, has_sets)}


def compressed_data(frame, limit):
    data = changes.decompressed(bytes.fromhex(frame), limit)
    return {"data": data and data.hex()}


def compressed_blocks(number, frame_bytes):
    symbols, name = changes.compressed_block(number, frame_bytes, 1424)
    return {"symbols": symbols, "block": name}


def heads(seed, version, time, manifest):
    seed = bytes.fromhex(seed)
    signature = versions.signature(seed, "head", version, time, manifest)
    return {"public_key": versions.public_key(seed).hex(), "signature": signature.hex()}


def vouchers_and_recalls(seed, publisher, member, manifest, highest):
    values = {"voucher": member, "recall": manifest}
    return {
        k: versions.signature(bytes.fromhex(seed), k, publisher, v, highest).hex()
        for k, v in values.items()
    }


def head_order(heads):
    return {"highest": heads.index(max(heads))}


def lasting_tickets(secret, public_key, port, hosts, manifest):
    secret = bytes.fromhex(secret)
    bulletin, own = (
        versions.derived(secret, each, 8).hex() for each in ("swarm", f"swarm {manifest}")
    )
    ticket = versions.ticket(secret, bytes.fromhex(public_key), port, hosts)
    return {"ticket": ticket, "bulletin": bulletin, "swarm": f"{bulletin}-{own}"}


def registers(entries):
    return {"kept": sorted(map(entries.index, versions.register(entries)))}


def work_out(section, inputs):
    return globals()[section](**inputs)


def lay_out(value, indent="", taken=0):
    """JSON with a line for whatever fits on one, and for each list of numbers."""
    line, inner = json.dumps(value, ensure_ascii=False), indent + "  "
    if taken + len(line) < 110 or not isinstance(value, dict | list):
        return line
    if isinstance(value, dict):
        items = [f'"{k}": {lay_out(v, inner, len(inner + k) + 4)}' for k, v in value.items()]
    elif all(isinstance(item, int) for item in value):
        return line
    else:
        items = [lay_out(item, inner, len(inner)) for item in value]
    return f"{line[0]}\n{inner}" + f",\n{inner}".join(items) + f"\n{indent}{line[-1]}"


def fill_in(path):
    document = json.loads(path.read_text(encoding="utf-8"))
    for name, section in document["sections"].items():
        for case in section["cases"]:
            if "output" not in case:
                case["output"] = work_out(name, case["input"])
    path.write_text(lay_out(document) + "\n", encoding="utf-8")


if __name__ == "__main__":
    fill_in(Path(sys.argv[1]))
