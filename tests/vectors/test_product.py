"""The product gives the outputs of docs/vectors.json. Each section has a function of its name."""

import json
import tempfile
from dataclasses import replace
from itertools import product
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import patch

import numpy as np
import pytest

from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.cli.keys import read_key
from mergecast.cli.terminal import Terminal
from mergecast.protocol import Manifest
from mergecast.protocol import bitmaps as bits
from mergecast.protocol.carrying.chunks import chunk_of
from mergecast.protocol.coding import field, generations, kernel, placement
from mergecast.protocol.coding.dealing import classes_of
from mergecast.protocol.coding.generations import Code, Generation, Pool
from mergecast.protocol.errors import MessageError
from mergecast.protocol.folders import anchors as anchoring
from mergecast.protocol.folders import paths
from mergecast.protocol.folders.cuts import cuts_in
from mergecast.protocol.folders.layout import Layout
from mergecast.protocol.folders.manifest import ManifestV2
from mergecast.protocol.limits import LAST_SEED
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages import cipher, codec, digests, handshake, records
from mergecast.protocol.messages import frames as framing
from mergecast.protocol.messages.compression import decompress
from mergecast.protocol.messages.datagrams import Datagram, DatagramCodec
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.seal import Seal
from mergecast.protocol.messages.seating import Seating
from mergecast.protocol.messages.topics import Address, Topics
from mergecast.protocol.multicast import blocks as erasure
from mergecast.protocol.multicast.sender import Sender
from mergecast.protocol.names import seat_order
from mergecast.protocol.negotiation.merging import EarlyMoveBudget, IterativeMerging
from mergecast.protocol.negotiation.negotiator import Negotiator
from mergecast.protocol.planning.preferences import Preferences
from mergecast.protocol.planning.solver import merge_all
from mergecast.protocol.pulling.trains import Need, TrainSender
from mergecast.protocol.schemes import sparse
from mergecast.protocol.transfer import jobs, manifest_diff, row_jobs
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.versions.heads import Checker, Signer
from mergecast.protocol.versions.notes import RegisterEntry
from mergecast.protocol.versions.register import Register
from support import sparse_vectors, vectors
from support.sparse_vectors import hashed_if_long
from support.vectors import SECTIONS, bitmap, outputs, worked_out


@pytest.mark.parametrize("section", SECTIONS)
def test_the_product_gives_the_frozen_outputs(section):
    assert worked_out(section, globals()) == outputs(section)


@pytest.mark.parametrize(
    ("section", "owner", "name", "mistake"),
    [
        ("dealing", generations, "LACK_PER_GENERATION", 32),
        ("sparse_placing", placement, "PACKETS_PER_SWEEP", 16384),
        ("sparse_choice", sparse, "_ROWS_PER_SPARE_ROW", 10),
        ("views", digests, "VERSION", 2),
        ("encrypted_datagrams", cipher, "_FOR_A_DATAGRAM", bytes(7)),
        ("link_keys", handshake, "_MAGIC", b"mcd2"),
        ("link_streams", handshake, "LENGTH_BYTES", 2),
        ("group_views", Roster, "seated_keepers", []),
        ("crowd_plans", Seating, "is_crowd", False),
        ("rows", kernel, "POLYNOMIAL", 0x11B),
        ("symbols", erasure, "INVERSE", np.arange(256, dtype=np.uint8)),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_planted_mistake_is_caught(monkeypatch, section, owner, name, mistake):
    monkeypatch.setattr(owner, name, mistake)
    assert worked_out(section, globals()) != outputs(section)


def _seating(manifest, members):
    def announced(incarnation, has, **terms):
        address = Address(terms.pop("id"), incarnation)
        return address, Hello.holding(bitmap(has), manifest=manifest, **terms)

    by_seat = sorted(members, key=lambda member: seat_order(member["id"]))
    return Seating(dict(announced(**member) for member in by_seat))


def _layout(piece_size, file_sizes):
    return Layout(Manifest.from_bytes(vectors.manifest_bytes(piece_size, file_sizes)))


def _code(view, generation, columns, held, rates):
    dealt = Generation(tuple(range(columns)), tuple(map(bitmap, held)))
    return Code(view, generation, dealt, tuple(rates))


def bitmaps(packets):
    hello = Hello.holding(bits.from_numbers(packets))
    assert bits.to_numbers(hello.bitmap) == packets
    return {"hex": bits.to_bytes(hello.bitmap).hex(), "has": hello.has, "size": hello.size}


def views(manifest, members):
    seating = _seating(manifest, members)
    return {"seats": seating.ids, "view": seating.digest}


def plans(manifest, members, columns):
    seating = _seating(manifest, members)
    problems = [seating.has_sets] if columns is None else []
    for dealt in columns or ():
        masks = [bits.to_mask(has, max(has.bit_length(), *dealt) + 1) for has in seating.has_sets]
        problems.append([bits.from_mask(mask[dealt]) for mask in masks])
    ends = [_negotiated(seating, *problem) for problem in enumerate(problems)]
    plan = digests.plan(seating.digest, [history for history, _ in ends])
    return {"view": seating.digest, "generations": [result for _, result in ends], "plan": plan}


def _negotiated(seating, generation, has_sets):
    view, count = seating.digest, len(seating)
    members = [
        IterativeMerging(view, generation, has_sets, n, EarlyMoveBudget(count), seating.preferences)
        for n in range(count)
    ]
    first = members[0]
    histories = {0: first.history}
    while not first.partition.is_whole:
        for seat, member in enumerate(members):
            member.advance()
            for move in member.take_own_moves():
                histories[move.step] = move.history
                for listener in members:
                    listener.receive(seat, move)
    return first.history, _described(first, histories)


def _described(merging, histories):
    """`histories` has those of the moves, by step."""
    histories[merging.step] = merging.history
    merges = [
        {"seats": part.members, "alpha": alpha, "rates": part.rates, "history": histories[step]}
        for step, (part, alpha, _) in enumerate(merging.partition.steps, 1)
    ]
    return {"start": histories[0], "merges": merges, "rates": merging.partition.rates}


def manifests(manifest):
    return {"digest": Manifest.from_bytes(json.dumps(manifest).encode()).digest}


def packets(piece_size, file_sizes):
    layout = _layout(piece_size, file_sizes)
    return {
        "packets": [[(e.file, e.offset, e.length) for e in packet] for packet in layout.packets],
        "singles": [(single, pack) for pack, each in layout.singles.items() for single in each],
    }


def announcements(piece_size, file_sizes, damaged):
    def holds(extent):
        byte = b"?" if [extent.file, extent.offset] in damaged else b"\0"
        return layout.matches(extent, byte * extent.length)

    layout = _layout(piece_size, file_sizes)
    found = jobs.scan(layout, range(layout.piece_count), SimpleNamespace(wants=bool, holds=holds))
    return {"has": bits.to_numbers(layout.normalized(found.gained))}


def dealing(piece_size, file_sizes, has):
    layout, has_sets = _layout(piece_size, file_sizes), list(map(bitmap, has))
    dealt = generations.deal(has_sets, layout.lacked(has_sets), layout.capacity)
    return {"columns": [generation.packets for generation in dealt]}


def windows(piece_size, rows):
    ledger = SimpleNamespace(layout=_layout(piece_size, []))
    exchange = SimpleNamespace(_ledger=ledger, _totals=rows)
    return {"ends": [Exchange._window(exchange, start).stop for start in range(len(rows))]}


def products(a, b):
    return {"product": int(field.PRODUCT[a, b]), "inverse_of_a": int(field.INVERSE[a])}


def coefficients(view, generation, seed, seat, columns, held, rate):
    code = _code(view, generation, columns, [held] * (seat + 1), [rate] * (seat + 1))
    return {"coefficients": [row.tobytes().hex() for row in code.rows(seat, seed)]}


def seeds(view, generation, columns, held, rates):
    code, every = _code(view, generation, columns, held, rates), range(LAST_SEED + 1)
    seats = range(len(held))
    return {"bad_seeds": [[s for s in every if code.first_good_seed(j, s) != s] for j in seats]}


def rows(view, generation, seed, seat, held, rate, packets):
    """No manifest has pieces as short as these packets, so each stands for a file."""
    files = list(map(bytes.fromhex, packets))
    extents = [(SimpleNamespace(file=n, length=len(data)),) for n, data in enumerate(files)]
    layout = SimpleNamespace(packets=extents, length=lambda packet: len(files[packet]))
    store = SimpleNamespace(read=lambda extent: files[extent.file])
    code = _code(view, generation, len(files), [held] * (seat + 1), [rate] * (seat + 1))
    sent = row_jobs.encode(layout, code, seed, seat, store).payloads
    return {"rows": [row.hex() for row in sent.values()]}


def frames(kind, digest, seat, generation, position, payload):
    frame = framing.Frame(kind, digest, seat, generation, position, bytes.fromhex(payload))
    assert framing.decode(framing.encode(frame)) == frame
    return {"frame": framing.encode(frame).hex()}


def chunks(view, seat, first_number, step, frame):
    whole = bytes.fromhex(frame)
    starts = enumerate(range(0, len(whole), step), first_number)
    cut = [chunk_of(view, seat, number, whole, start, step) for number, start in starts]
    return {"chunks": [framing.encode(chunk).hex() for chunk in cut]}


def blocks(bytes_by_generation):
    found = []
    for block in erasure.blocks_of(bytes_by_generation):
        left = bytes_by_generation[block.generation] - block.offset
        length = min(left, block.symbols * block.symbol_bytes)
        found.append((block.generation, length, block.symbols, block.symbol_bytes))
    return {"blocks": found}


def symbols(block_bytes, position):
    (block,) = erasure.blocks_of([block_bytes])
    sources = erasure.sources_of(block, vectors.filler(block_bytes))
    if position < erasure.FIRST_REPAIR:
        return vectors.described(sources[position].tobytes())
    return vectors.described(erasure.repair_symbols(sources, [position]).tobytes())


def datagrams(swarm, key, view, symbol, **header):
    codec = DatagramCodec(swarm, key and bytes.fromhex(key))
    datagram = Datagram(view=bytes.fromhex(view)[:8], symbol=bytes.fromhex(symbol), **header)
    assert codec.decode(codec.encode(datagram)) == datagram
    return {"datagram": codec.encode(datagram).hex()}


def tags(key_file, topic, payload):
    with tempfile.TemporaryDirectory() as folder:
        (path := Path(folder, "key")).write_bytes(bytes.fromhex(key_file))
        key = read_key(path, Terminal())
    sealed = Seal(key).close(topic, bytes.fromhex(payload))
    assert Seal(key).open(topic, sealed).hex() == payload
    return {"key": key.hex(), "tag": sealed.hex().removeprefix(payload)}


def _ciphers(key, swarm, run, counter=0):
    sender, receiver = (
        cipher.Cipher(bytes.fromhex(key), swarm, each) for each in (run, Address("", ""))
    )
    sender._used = counter
    return sender, receiver


def salts(sender_id, incarnation):
    return {"salt": _ciphers("00", "", Address(sender_id, incarnation))[0]._salt.hex()}


def run_keys(key, swarm, sender_id, incarnation):
    with patch.object(cipher, "AESGCM", bytes):  # It would not give its key back.
        return {"run_key": _ciphers(key, swarm, Address(sender_id, incarnation))[0]._own.hex()}


def encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body):
    sender, receiver = _ciphers(key, swarm, Address(sender_id, incarnation), counter)
    payload = sender.close(topic, bytes.fromhex(body))
    assert receiver.open(topic, payload).hex() == body
    return {"payload": payload.hex()}


def encrypted_datagrams(key, swarm, sender_id, incarnation, counter, view, symbol, **header):
    sender, receiver = _ciphers(key, swarm, Address(sender_id, incarnation), counter)
    datagram = Datagram(view=bytes.fromhex(view)[:8], symbol=bytes.fromhex(symbol), **header)
    data = cipher.EncryptedDatagrams(sender).encode(datagram)
    receiver.open("", sender.close("", b"hello"))
    assert cipher.EncryptedDatagrams(receiver).decode(data) == datagram
    return {"datagram": data.hex()}


def v2_names(name):
    spelled = paths.escaped(bytes.fromhex(name).decode(errors="surrogateescape"))
    assert paths.to_bytes(paths.unescaped(spelled)).hex() == name
    return {"spelled": spelled}


def v2_hashes(piece):
    return {"blake3": ManifestV2.hash_of(bytes.fromhex(piece))}


def v2_manifests(manifest):
    return manifests(manifest)


def v2_packets(piece_size, files):
    layout = Layout(Manifest.from_bytes(vectors.manifest_v2_bytes(piece_size, files)))
    places = {tuple(p[:3] for p in layout.places(e)) for packet in layout.packets for e in packet}
    return {
        "packets": [[extent[:3] for extent in packet] for packet in layout.packets],
        "repeats": sorted(each for each in places if each[1:]),
    }


def _sparse(packets, lack, capacity, costs=None, fair=False):
    """The scheme, and the packets of its run."""
    layout = Layout(Manifest.from_bytes(sparse_vectors.manifest(packets, capacity)))
    has_sets = sparse_vectors.has_sets(packets, lack)
    preferences = Preferences(tuple(costs or [1] * len(lack)), fair)
    return sparse.Sparse(layout, has_sets, preferences), Pool.of(
        has_sets, layout.lacked(has_sets)[0]
    )


def _after_its_pauses(work):
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def sparse_classes(has):
    has_sets = list(map(bitmap, has))
    pool = Pool.of(has_sets, _layout(64, [64 * 16]).lacked(has_sets)[0])
    found = [
        [pool.lacks[:, each[0]].nonzero()[0].tolist(), pool.numbers[each].tolist()]
        for each in classes_of(pool.lacks)
    ]
    return {"classes": found}


def sparse_rows(rates, capacity):
    scheme, pool = _sparse(8, [128] * len(rates), capacity)
    senders, width = placement.Placement(pool.lacks, rates, scheme._width).senders, scheme._width
    return {"senders": [senders[at : at + width] for at in range(0, len(senders), width)]}


def sparse_placing(packets, lack, rates, capacity):
    scheme, pool = _sparse(packets, lack, capacity)
    placed = placement.Placement(pool.lacks, rates, width := scheme._width)
    list(placed.sweeps())
    cuts = [slice(at, at + width) for at in range(0, sum(rates), width)]
    slices = [
        sparse_vectors.shape(sparse._slice(pool, placed.senders[rows], placed.terms[rows]))
        for rows in cuts
        if any(placed.terms[rows])
    ]
    left_over = pool.numbers[sorted(placed.left_over)].tolist()
    return {"slices": hashed_if_long(slices), "left_over": hashed_if_long(left_over)}


def sparse_coefficients(view, generation, seed, seat, columns, terms):
    pool = Pool.of([0] * len(terms), bitmap(range(columns)))
    senders = [sender for sender, rows in enumerate(terms) for _ in rows]
    code = sparse._slice(pool, senders, [row for rows in terms for row in rows])
    matrix = replace(code, view=view, number=generation).rows(seat, seed)
    return {"coefficients": [row.tobytes().hex() for row in matrix]}


def sparse_dealing(packets, lack, capacity, limit):
    scheme, pool = _sparse(packets, lack, capacity)
    hands = [code.generation.packets for code in _after_its_pauses(scheme._dense(pool, limit))]
    return {"count": len(hands), "hands": hashed_if_long(hands)}


def sparse_choice(**inputs):
    scheme, _ = _sparse(**inputs)
    rates = merge_all(scheme.problems[0], scheme._preferences).rates
    return sparse_vectors.choice(rates, list(filter(None, scheme.codes("", [rates]))))


def link_keys(**inputs):
    ends = vectors.link_ends(handshake, **inputs)
    with patch.object(handshake, "AESGCM", bytes):  # It would not give its key back.
        senders = [end.finish(other.greeting)[0] for end, other in (ends, ends[::-1])]
    return {"greetings": [e.greeting.hex() for e in ends], "keys": [s._aead.hex() for s in senders]}


def link_records(kind, **body):
    if kind == records.RecordKind.INTRO:
        sender = Address(body["sender_id"], body["incarnation"])
        record = records.intro(sender, serves=body["serves"])
        assert records.read_intro(record) == (sender, body["serves"])
    elif kind == records.RecordKind.PIECE:
        record = records.piece(body["packet"], data := bytes.fromhex(body["data"]))
        assert records.read_piece(record) == (body["packet"], data)
    elif kind in (records.RecordKind.HOLDS, records.RecordKind.GAINED):
        record = records.holdings(bitmap(body["packets"]))
        assert records.read_holdings(record) == bitmap(body["packets"])
    else:
        record = records.listing(kind, body["packets"])
        assert list(records.read_listing(record)) == body["packets"]
    return {"record": record.hex()}


def link_streams(**inputs):
    return vectors.link_streams(handshake, **inputs)


def trains(swarm, key, manifest, train, position):
    codec, sent = DatagramCodec(swarm, key and bytes.fromhex(key)), []
    sender = TrainSender(manifest, SimpleNamespace(datagram_codec=codec, add=sent.append))
    for number in range(train):
        sender.send({Address(str(number), ""): Need.FIRST}, now=60 * number)
    return vectors.described_datagram(sent[train - 1].payloads[position])


def _hello(has, **fields):
    return Hello.holding(bitmap(has), seq=1, **fields)


def _seating_from(manifest, agents):
    roster = Roster(manifest)
    for address, hello in vectors.roster(manifest, agents, _hello).items():
        roster.announce(roster.admit(address, hello, retained=False, now=0), hello)
    return Seating(roster.members())


def group_views(manifest, roster):
    seating = _seating_from(manifest, roster)
    return {"seats": seating.ids, "view": seating.digest}


def speakers(roster):
    return {"speakers": _seating_from(None, roster).speakers}


def crowd_plans(manifest, roster, columns):
    """Every member negotiates as an agent does, and the scheme notes the rates that it is given."""
    seating, by_seat = _seating_from(manifest, roster), []
    problems = [
        [
            bitmap(c for c, packet in enumerate(dealt) if has >> packet & 1)
            for has in seating.has_sets
        ]
        for dealt in columns
    ]
    scheme = SimpleNamespace(problems=problems, codes=lambda _, rates: by_seat.append(rates) or ())
    members, said = [], []
    for seat in range(len(seating)):
        statement = SimpleNamespace(
            view=seating.digest,
            make_moves=lambda moves, seat=seat: said.extend((seat, move) for move in moves),
            say=lambda _: None,
        )
        members.append(Negotiator(statement, set(), seating, seat, scheme))
    while any(member.has_work for member in members):
        for member in members:
            member.advance()
        for member, (seat, move) in product(members, said):
            member.on_move(seat, move)
    (plan,) = {member.plan for member in members}
    assert by_seat == by_seat[:1] * len(members)
    results = [
        _described(merging, {m.step: m.history for _, m in said if m.generation == number})
        for number, merging in enumerate(members[0]._mergings)
    ]
    outcome = {"view": seating.digest, "generations": results, "plan": plan}
    return {"speakers": seating.speakers, **outcome, "rates_by_seat": by_seat[0]}


def reports(key, swarm, sender_id, incarnation, counter, body):
    topic = Topics(swarm).reports_of(sender := Address(sender_id, incarnation))
    assert Topics(swarm).sender(topic) == sender
    tagged = Seal(bytes.fromhex(key)).close(topic, bytes.fromhex(body))
    encrypted = encrypted_payloads(key, swarm, sender_id, incarnation, counter, topic, body)
    return {
        "topic": topic,
        "tag": tagged.hex().removeprefix(body),
        "encrypted": encrypted["payload"],
    }


def report_repeats(messages):
    roster, sender = Roster(None), Address("1", "0" * 24)

    def is_taken(topic, kind, seq):
        message = Hello.holding(0, seq=seq) if kind == "hello" else SimpleNamespace(seq=seq)
        try:
            peer = roster.admit(sender, message, False, 0, is_report=topic == "report")
        except MessageError:
            return False
        if kind == "hello":
            roster.announce(peer, message)
        return True

    return {"taken": [is_taken(*message) for message in messages]}


def visits(receiver, probe):
    try:
        return {"trains_for": codec.decode(json.dumps(probe).encode()).trains_from(receiver)}
    except MessageError:
        return {"trains_for": None}


def hello_lists(hosts, changed):
    hello = json.loads(codec.encode(Hello.holding(0), 1))
    hello |= {"direct": {"hosts": hosts}, "group": {"changed": changed}}
    try:
        return {"valid": bool(codec.decode(json.dumps(hello).encode()))}
    except MessageError:
        return {"valid": False}


def cuts(parts):
    return {"cuts": cuts_in(data := vectors.made_of(parts), 0, len(data))}


def anchors(parts, piece_size):
    data = vectors.made_of(parts)
    pieces = (data[at : at + piece_size] for at in range(0, len(data), piece_size))
    return {"anchors": hashed_if_long(anchoring.encode([*map(anchoring.anchor_of, pieces)]))}


def segments(parts):
    text = vectors.made_of(parts)
    index = manifest_diff.Forms(text).content(manifest_diff.Form.INDEX, 0)
    return {"lengths": [*map(len, manifest_diff.segments_of(text))], "index": index.hex()}


def skips(piece_size, file_sizes, has, skipped):
    layout = Layout(Manifest.from_bytes(vectors.manifest_bytes(piece_size, file_sizes)))
    has_sets = layout.as_asked([*map(bitmap, has)], [*map(bitmap, skipped)])
    runs = [bits.to_numbers(run) for run in layout.lacked(has_sets) if run]
    return {"has": [*map(bits.to_numbers, has_sets)], "runs": runs}


def compressed_data(frame, limit):
    try:
        return {"data": decompress(bytes.fromhex(frame), limit).hex()}
    except MessageError:
        return {"data": None}


def compressed_blocks(number, frame_bytes):
    blocks = erasure.blocks_of([(number + 1) * 128 * 1424])
    compressor = SimpleNamespace(shrink=lambda _: bytes(frame_bytes))
    sender = Sender(None, None, b"", 0, blocks, None, compressor)
    sender.add_stream(0, b"")
    sender._front = number
    series = sender._next_series()
    return {"symbols": len(series.symbols), "block": series.name}


def heads(seed, version, time, manifest):
    signer = Signer(bytes.fromhex(seed))
    head = signer.head(version, time, manifest)
    assert Checker(signer.public_key).accepts_head(head)
    return {"public_key": signer.public_key.hex(), "signature": head.signature}


def vouchers_and_recalls(seed, publisher, member, manifest, highest):
    signer = Signer(bytes.fromhex(seed))
    return {
        "voucher": signer.voucher(publisher, member, highest),
        "recall": signer.recall(publisher, manifest, highest),
    }


def head_order(heads):
    signed = [Signer(bytes(32)).head(*each) for each in heads]
    (highest,) = (h for h in signed if all(h is other or h.is_above(other) for other in signed))
    return {"highest": signed.index(highest)}


def lasting_tickets(secret, public_key, port, hosts, manifest):
    secret = Secret(bytes.fromhex(secret))
    ticket = Ticket(secret, bytes.fromhex(public_key), port, tuple(hosts))
    assert Ticket.parse(ticket.text) == ticket
    return {"ticket": ticket.text, "bulletin": secret.swarm, "swarm": secret.swarm_for(manifest)}


def registers(entries):
    given = [RegisterEntry(**each) for each in entries]
    return {"kept": sorted(map(given.index, Register(given).entries.values()))}
