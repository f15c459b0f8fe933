"""The conformance suite gives the outputs of docs/vectors.json, by the functions that its cases
use. Each section has a function of its name."""

import base64
import json
from types import SimpleNamespace

import pytest

from mergecast.conformance import reference
from mergecast.conformance.encryption import Encryption
from mergecast.conformance.expected import ExpectedNegotiation
from mergecast.conformance.reference import (
    Datagram,
    DatagramCodec,
    ExpectedGeneration,
    Frame,
    FrameKind,
)
from mergecast.protocol.bitmaps import to_numbers
from mergecast.protocol.coding import generations, kernel
from mergecast.protocol.messages import seal
from mergecast.protocol.messages.topics import Address, Topics
from support import sparse_vectors, vectors
from support.vectors import SECTIONS, bitmap, outputs, worked_out

# The suite takes `sparse`, encryption and a handshake as a whole, so these steps have no function.
STEPS = {f"sparse_{step}" for step in ("classes", "rows", "placing", "coefficients", "dealing")}
STEPS |= {"run_keys", "link_keys"}
# It finds cuts only on the way to anchors and segments.
STEPS |= {"cuts"}
# It reads the subject's messages before any broker can repeat or reorder them.
STEPS |= {"report_repeats"}
# For versions it has no code of its own, and calls what test_product.py covers.
STEPS |= {"heads", "vouchers_and_recalls", "head_order", "lasting_tickets", "registers"}
# It only asks for trains, and never answers.
STEPS |= {"visits"}
# It reads a hello with the product's own schema.
STEPS |= {"hello_lists"}


@pytest.mark.parametrize("section", [section for section in SECTIONS if section not in STEPS])
def test_the_suite_gives_the_frozen_outputs(section):
    assert worked_out(section, globals()) == outputs(section)


@pytest.mark.parametrize(
    ("section", "owner", "name", "mistake"),
    [
        ("dealing", generations, "LACK_PER_GENERATION", 32),
        ("rows", kernel, "POLYNOMIAL", 0x11B),
        ("tags", seal, "_tag", lambda *_: bytes(32)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_mistake_shared_with_the_product_is_caught(monkeypatch, section, owner, name, mistake):
    monkeypatch.setattr(owner, name, mistake)
    assert worked_out(section, globals()) != outputs(section)


def _expected(manifest, members, columns=None):
    def announced(incarnation, has, **terms):
        address = Address(terms.pop("id"), incarnation)
        return address, reference.hello(has, manifest=manifest, **terms)

    deal = None if columns is None else lambda _: columns
    return ExpectedNegotiation.of(dict(announced(**member) for member in members), deal)


def _numbering(piece_size, file_sizes):
    return reference.PacketNumbering(vectors.manifest_bytes(piece_size, file_sizes))


def _rows(packets, view, generation, seed, seat, held, rate):
    has_sets, rates = [bitmap(held)] * (seat + 1), [rate] * (seat + 1)
    dealt = ExpectedGeneration(view, generation, range(len(packets)), has_sets, rates)
    return [frame.payload.hex() for frame in dealt.coded_frames(seat, seed, packets)]


def bitmaps(packets):
    hello = reference.hello(packets)
    assert reference.packets_of(hello) == packets
    return {"hex": base64.b64decode(hello.has).hex(), "has": hello.has, "size": hello.size}


def views(manifest, members):
    expected = _expected(manifest, members)
    return {"seats": expected.ids, "view": expected.view}


def plans(manifest, members, columns):
    return _described(_expected(manifest, members, columns))


def _described(expected):
    results = []
    for number, plan in enumerate(expected.plans):
        moves = [turn.move for turn in expected.turns if turn.move.generation == number]
        histories = {move.step: move.history for move in moves}
        histories[len(plan.merges)] = expected.histories[number]
        merges = [
            {
                "seats": [expected.speakers.index(id_) for id_ in merge.members],
                "alpha": merge.alpha,
                "rates": list(merge.rates.values()),
                "history": histories[step],
            }
            for step, merge in enumerate(plan.merges, 1)
        ]
        results.append({"start": histories[0], "merges": merges, "rates": [*plan.rates.values()]})
    return {"view": expected.view, "generations": results, "plan": expected.plan_digest}


def manifests(manifest):
    return {"digest": reference.manifest_digest(json.dumps(manifest).encode())}


def packets(piece_size, file_sizes):
    found = _numbering(piece_size, file_sizes).packets
    packs = {piece: n for n, pieces in enumerate(found) if len(pieces) > 1 for piece in pieces}
    singles = [(n, packs[each[0]]) for n, each in enumerate(found) if packs.get(each[0], n) != n]
    return {"packets": found, "singles": singles}


def announcements(piece_size, file_sizes, damaged):
    numbering = _numbering(piece_size, file_sizes)
    pieces = numbering.pieces_in(range(len(numbering.packets)))
    return {"has": numbering.announced({each for each in pieces if [*each[:2]] not in damaged})}


def dealing(piece_size, file_sizes, has):
    return {"columns": _numbering(piece_size, file_sizes).deal(list(map(bitmap, has)))}


def windows(piece_size, rows):
    return {"ends": [reference.window_end(piece_size, rows, start) for start in range(len(rows))]}


def products(a, b):
    (multiples,) = reference.combine([bytes([a])], [bytes(range(256))])
    return {"product": multiples[b], "inverse_of_a": multiples.index(1)}


def coefficients(columns, **sender):
    """Coding the unit vectors gives back the coefficients."""
    units = [bytes(column) + b"\1" for column in range(columns)]
    return {"coefficients": _rows(units, **sender)}


def seeds(view, generation, columns, held, rates):
    dealt = ExpectedGeneration(view, generation, range(columns), list(map(bitmap, held)), rates)
    every, seats = range(16), range(len(held))
    return {"bad_seeds": [[s for s in every if dealt.first_good_seed(j, s) != s] for j in seats]}


def rows(packets, **sender):
    return {"rows": _rows(list(map(bytes.fromhex, packets)), **sender)}


def frames(kind, digest, seat, generation, position, payload):
    frame = Frame(FrameKind(kind), digest, seat, generation, position, bytes.fromhex(payload))
    if frame.kind is FrameKind.MANIFEST:
        frame = reference.manifest_part(digest, bytes(position) + frame.payload, position)
    assert reference.decode_frame(reference.encode_frame(frame)) == frame
    return {"frame": reference.encode_frame(frame).hex()}


def chunks(view, seat, first_number, step, frame):
    whole = bytes.fromhex(frame)
    starts = enumerate(range(0, len(whole), step), first_number)
    cut = [reference.chunk(view, seat, number, whole, start, step) for number, start in starts]
    return {"chunks": [reference.encode_frame(chunk).hex() for chunk in cut]}


def blocks(bytes_by_generation):
    found = []
    for block in reference.blocks_of(bytes_by_generation):
        stream = b"\1" * bytes_by_generation[block.generation]
        sources = [reference.symbol(block, stream, at) for at in range(block.symbols)]
        found.append((block.generation, b"".join(sources).count(1), len(sources), len(sources[0])))
    return {"blocks": found}


def symbols(block_bytes, position):
    (block,) = reference.blocks_of([block_bytes])
    return vectors.described(reference.symbol(block, vectors.filler(block_bytes), position))


def datagrams(swarm, key, view, symbol, **header):
    codec = DatagramCodec(swarm, key and bytes.fromhex(key))
    datagram = Datagram(view=reference.short_view(view), symbol=bytes.fromhex(symbol), **header)
    assert codec.decode(codec.encode(datagram)) == datagram
    return {"datagram": codec.encode(datagram).hex()}


def tags(key_file, topic, payload):
    key = reference.key_in(bytes.fromhex(key_file))
    sealed = reference.Seal(key).close(topic, bytes.fromhex(payload))
    assert reference.Seal(key).open(topic, sealed).hex() == payload
    return {"key": key.hex(), "tag": sealed.hex().removeprefix(payload)}


def salts(sender_id, incarnation):
    return {"salt": reference.salt_of(Address(sender_id, incarnation)).hex()}


def _encryption(key, swarm, run, counter):
    """With one peer, which has been heard and whose next counter is this."""
    encryption, topic = Encryption(bytes.fromhex(key), swarm), Topics(swarm).of(run)
    assert encryption.open(topic, encryption.close(topic, b"hello")) == b"hello"
    encryption._first_peer._used = counter
    return encryption


def encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body):
    encryption = _encryption(key, swarm, Address(sender_id, incarnation), counter)
    payload = encryption.close(topic, bytes.fromhex(body))
    assert encryption.legible(topic, payload).hex() == body
    return {"payload": payload.hex()}


def encrypted_datagrams(key, swarm, sender_id, incarnation, counter, view, symbol, **header):
    writer, reader = _encryption(
        key, swarm, Address(sender_id, incarnation), counter
    ).datagram_codecs()
    datagram = Datagram(view=reference.short_view(view), symbol=bytes.fromhex(symbol), **header)
    data = writer.encode(datagram)
    assert reader.decode(data) == datagram
    return {"datagram": data.hex()}


def v2_names(name):
    return {"spelled": reference.name_in_version_2(bytes.fromhex(name))}


def v2_hashes(piece):
    return {"blake3": reference.hash_in_version_2(bytes.fromhex(piece))}


def v2_manifests(manifest):
    return manifests(manifest)


def v2_packets(piece_size, files):
    numbering = reference.PacketNumbering(vectors.manifest_v2_bytes(piece_size, files))
    repeats = sorted(each for each in numbering.places.values() if each[1:])
    return {"packets": numbering.packets, "repeats": repeats}


def sparse_choice(packets, lack, capacity, costs, fair):
    numbering = reference.PacketNumbering(sparse_vectors.manifest(packets, capacity))
    members = {
        Address(str(seat), "0" * 24): reference.hello(has, cost=costs[seat], fair=fair)
        for seat, has in enumerate(sparse_vectors.drawn(packets, lack))
    }
    expected = ExpectedNegotiation.sparse(members, numbering)
    codes = [generation._code() for generation in expected.generations]
    return sparse_vectors.choice(list(expected.plans[0].rates.values()), codes)


def link_records(kind, **body):
    records, kind = reference.records, reference.RecordKind(kind)
    if kind is kind.INTRO:
        sender = Address(body["sender_id"], body["incarnation"])
        return {"record": records.intro(sender, serves=body["serves"]).hex()}
    packets = body.get("packets", [body.get("packet")])
    if kind is kind.PIECE:
        record = records.piece(*packets, bytes.fromhex(body["data"]))
    else:
        record = reference.holds(packets) if kind is kind.HOLDS else records.listing(kind, packets)
    assert reference.packets_in(record) == packets
    return {"record": record.hex()}


def link_streams(**inputs):
    return vectors.link_streams(reference, **inputs)


def trains(swarm, key, manifest, train, position):
    codec = DatagramCodec(swarm, key and bytes.fromhex(key))
    return vectors.described_datagram(codec.encode(reference.train(manifest, train)[position]))


def _among(manifest, roster, columns=()):
    announcements = vectors.roster(manifest, roster, reference.hello)
    return ExpectedNegotiation.of(announcements, lambda _: columns)


def group_views(manifest, roster):
    expected = _among(manifest, roster)
    return {"seats": expected.ids, "view": expected.view}


def speakers(roster):
    expected = _among(None, roster)
    return {"speakers": list(map(expected.ids.index, expected.speakers))}


def crowd_plans(manifest, roster, columns):
    expected = _among(manifest, roster, columns)
    by_seat = [generation.rates for generation in expected.generations]
    return {**speakers(roster), **_described(expected), "rates_by_seat": by_seat}


def reports(key, swarm, sender_id, incarnation, counter, body):
    topic = Topics(swarm).reports_of(Address(sender_id, incarnation))
    tagged = reference.Seal(bytes.fromhex(key)).close(topic, bytes.fromhex(body))
    encrypted = encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body)
    return {
        "topic": topic,
        "tag": tagged.hex().removeprefix(body),
        "encrypted": encrypted["payload"],
    }


def anchors(parts, piece_size):
    text = reference.anchors_of(vectors.made_of(parts), piece_size)
    return {"anchors": sparse_vectors.hashed_if_long(text)}


def segments(parts):
    found = reference.segments_of(vectors.made_of(parts))
    return {"lengths": [*map(len, found)], "index": reference.index_of(found).hex()}


def skips(piece_size, file_sizes, has, skipped):
    numbering = reference.PacketNumbering(vectors.manifest_bytes(piece_size, file_sizes))
    seating = SimpleNamespace(has_sets=[*map(bitmap, has)], skip_sets=[*map(bitmap, skipped)])
    has_sets = numbering.as_asked(seating)
    return {"has": [*map(to_numbers, has_sets)], "runs": numbering.sections(has_sets)}


def compressed_data(frame, limit):
    data = reference.decompressed(bytes.fromhex(frame), limit)
    return {"data": data and data.hex()}


def compressed_blocks(number, frame_bytes):
    (plain,) = reference.blocks_of([128 * 1424])
    name, block = reference.compressed_block(number, plain, bytes(frame_bytes))
    return {"symbols": block.symbols, "block": name}
