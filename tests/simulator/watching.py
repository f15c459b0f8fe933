"""Seeing from outside which paths a world takes: by its actions, counters and calls."""

import re
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

from mergecast.protocol import bitmaps
from mergecast.protocol.carrying.chunks import Assembler
from mergecast.protocol.coding.generations import SparseCode
from mergecast.protocol.folders.entries import ZEROS
from mergecast.protocol.interface.actions import Failed, Publish, Reconnect
from mergecast.protocol.interface.events import Agreed, Left, Merged, Notice, Troubled
from mergecast.protocol.interface.links import Congested, Dial, Heard, Unlinked
from mergecast.protocol.interface.statement import Statement
from mergecast.protocol.membership.roster import Roster
from mergecast.protocol.messages import records
from mergecast.protocol.messages.cipher import Cipher
from mergecast.protocol.messages.frames import FrameKind
from mergecast.protocol.messages.models import FEATURES, GROUPS, SPARSE
from mergecast.protocol.session.lifecycle import PHASES, ROSTER_STATES, Lifecycle
from mergecast.protocol.transfer import jobs, row_jobs
from mergecast.protocol.transfer.disk_watch import HUNG
from mergecast.protocol.transfer.exchange import Exchange
from mergecast.protocol.transfer.fetching import Fetcher
from mergecast.protocol.transfer.folder import Folder
from mergecast.protocol.transfer.laggards import Laggards
from mergecast.protocol.transfer.ledger import Ledger
from mergecast.protocol.transfer.receiving import Receiver

_THREE_PARTS = re.compile(rb'"parts":\[\d+,\d+,')
_TYPE, _LATER_SEED = re.compile(rb'"type":"(\w+)"'), re.compile(rb'"seeds":\[[0,]*[1-9]')


def of_action(machine, action):
    match action:
        case Publish(bulk=True):
            yield f"frame: {FrameKind(action.payload[1]).name}"
        case Publish(payload=payload) if payload:
            yield f"message: {_TYPE.search(payload)[1].decode()}"
            yield "/report/" in action.topic and "groups: report"
            yield from _of_role(machine.session) if b'"type":"hello"' in payload else ()
            yield b'"dropped":' in payload and "groups: dropped listener"
            yield b'"kind":"search"' in payload and "negotiation: search round"
            yield _THREE_PARTS.search(payload) and "negotiation: merge of three or more"
            yield _LATER_SEED.search(payload) and "negotiation: later seed"
        case Merged():
            yield action.generation and "negotiation: several plans in a view"
        case Left():
            yield f"membership: {action.reason.partition(':')[0]}"
        case Troubled():
            yield "groups: member named"
        case Reconnect():
            yield "membership: dead connection"
        case Failed():
            yield "membership: gave up alone"
        case Notice():
            yield "sent corrupt data" in action.text and "transfer: corrupt sender named"
        case Dial() | Heard() | Congested() | Unlinked():
            yield from _of_link(machine, action)
        case Agreed():
            yield machine.session.reason and f"choice: {machine.session.reason.value}"
            yield machine.bounds.starts > 1 and "pulls: begun again"
            yield from _of_agreement(machine, machine.session.view)


def _of_role(session):
    hello = session._announcer.hello
    role, folder = hello.role, session.folder
    is_outside = role.exits or role.aside  # Its reason may never show at an agreement.
    yield is_outside and session.reason and f"choice: {session.reason.value}"
    yield hello.offer and hello.offer.reason == "waiting" and "choice: waiting"
    yield role.awaits and "groups: held start"
    yield role.broadcast and "groups: closed view"
    yield role.stranded and "groups: stranded"
    yield role.disk == HUNG and "groups: hung disk"
    yield role.aside and ("groups: keeper steps aside" if role.keeps else "groups: step aside")
    is_ready = folder and hello.stage == "ready"
    yield (
        is_ready and folder._conceals_pulls and not folder.is_complete and "groups: pulls concealed"
    )


def _of_group(seating):
    yield seating.is_crowd and "groups: crowd"
    yield seating.has_keeper and "groups: keeper"
    yield len(seating.speakers) < len(seating) and "groups: equal members"
    yield any(hello.role.exits for hello in seating.hellos) and "groups: back after an exit"
    has_it = {GROUPS in hello.features for hello in seating.hellos}
    yield len(has_it) > 1 and "groups: a member without it"
    is_reseated = seating.has_keeper and any(hello.role.aside for hello in seating.hellos)
    yield is_reseated and "groups: keeper seated again"


def _of_change_of_role(folder, **fields):
    yield folder.role.aside and fields.get("aside") is False and "groups: seat taken back"


def _of_laggards(laggards, _listeners, _unready, _window, now):
    is_overdue = any(now >= since + laggards._patience for since in laggards._since.values())
    yield is_overdue and "groups: laggard"


def _of_link(machine, event):
    match event:
        case Dial():
            yield event.link.serves and "pulls: call back"
        case Congested():
            yield "pulls: congestion"
        case Unlinked():
            yield "pulls: link lost"
        case Heard(record=record) if record and record[0] == records.RecordKind.PIECE:
            packet, layout = records.read_piece(record)[0], machine.world.layout
            yield "record: PIECE"
            yield packet in layout.singles and "pulls: pack"
            yield packet >= layout.piece_count and "pulls: single"
        case Heard(record=record) if record:
            yield f"record: {records.RecordKind(record[0]).name}"


def of_counters(counters):
    yield counters.repair_datagrams_sent and "multicast: repair symbol"
    yield counters.served_over_mqtt and "multicast: fallback to MQTT"
    yield from (f"dropped: {kind}" for kind in counters.dropped)


def _of_agreement(machine, view):
    """An option counts only once a plan was agreed with it."""
    world, settings, hellos = machine.world, machine.settings, view.seating.hellos
    layout, channel = world.layout, settings.channel
    is_crowded, is_long = len(hellos) >= 16, layout and layout.piece_count >= 200
    options = {
        "16 agents or more": is_crowded,
        "200 pieces or more": is_long,
        "both at once": is_crowded and is_long,
        "a slow link": machine.uplink.is_limited,
        "cost": settings.cost != 1,
        "fair": settings.fair,
        "expect" if settings.expect else "no expect": True,
        "stay": settings.stay,
        "key": settings.key,
        "encryption": settings.encrypt,
        "multicast at a given rate": channel and channel.rate,
        "multicast at a found rate": channel and not channel.rate,
        "two groups": len({hello.multicast for hello in hellos} - {None}) > 1,
        "manifest by digest": isinstance(machine.subject, str),
        f"manifest {layout and layout.manifest.version}": layout,
        "a broker that retains nothing": not world.broker.retains,
        "a broker that takes small packets": world.broker.largest_payload,
    }
    yield from (f"world: {name}" for name, is_so in options.items() if is_so)
    if not layout:
        return
    for name in FEATURES:
        yield f"feature: {'all have' if view.seating.all_have(name) else 'some lack'} {name}"
    yield from _of_group(view.seating)
    codes = view.negotiator.codes
    yield len(codes) > 1 and "transfer: several generations"
    has_sets = layout.as_asked(view.seating.has_sets, view.seating.skip_sets)
    yield has_sets != view.seating.has_sets and "transfer: idle packet"
    yield machine.disk.unwanted and "transfer: only a part"
    if view.seating.all_have(SPARSE):
        yield from _of_sparse(codes, layout.lacked(has_sets))
    else:
        is_held_back = any(SPARSE in hello.features for hello in hellos)
        yield codes and is_held_back and "sparse: plain generations for a member without it"
    packs, singles = layout.lacked(has_sets)
    yield packs & bitmaps.from_numbers(layout.singles) and "transfer: pack"
    yield singles and "transfer: single"
    yield any(ZEROS in file.hashes for file in layout.manifest.files) and "transfer: zeros"
    yield any(layout.places(each)[1:] for each in world.truth) and "transfer: repeated content"


def _of_sparse(codes, runs):
    for run in runs:
        own = [code for code in codes if run >> code.generation.packets[0] & 1]
        slices = [code for code in own if isinstance(code, SparseCode)]
        for code in slices:
            is_mixed = len(code.is_split) > sum(code.rates)
            yield (
                "sparse: split packet" if code.is_split.any() else is_mixed and "sparse: XOR slice"
            )
        if len(slices) < len(own):
            yield "sparse: left-over generation" if slices else "sparse: dense fallback"


def _of_trigger(life, trigger):
    yield trigger in PHASES and f"phase: {life.phase.name}, {trigger.name}"
    yield trigger in ROSTER_STATES and f"roster: {life._roster.name}, {trigger.name}"


def _of_chunk(assembler, chunk, *, is_private):
    last = assembler._seqs.get((chunk.seat, is_private), 0)
    if chunk.position and chunk.generation > last:
        yield (
            "transfer: frame in chunks" if chunk.generation == last + 1 else "transfer: chunk lost"
        )


def _of_result(ledger, result):
    yield result.unwritable and "disk: unwritable"
    yield result.wrong and "pulls: wrong piece"
    yield result.suspects and "disk: disturbed"
    yield result.lost & ledger.has and "disk: spoiled piece noticed"


def _of_turn(exchange, _seeds):
    is_full = exchange._window(exchange._floor).stop <= exchange._sent < len(exchange._codes)
    yield is_full and "transfer: full window"


def _of_salvage(receiver, _seeds):
    for inbox in receiver._within_window():
        yield inbox.coded and inbox.wanted is None and "transfer: rows of an ending view"


def _of_datagram(cipher, data):
    yield data[:4] in cipher._known and "multicast: encrypted datagram"


# Each function gets the arguments of a call, before that is made.
_CALLS = (
    (Lifecycle, "fire", _of_trigger),
    (Assembler, "add", _of_chunk),
    (Ledger, "apply", _of_result),
    (Exchange, "next_task", _of_turn),
    (Receiver, "salvage_task", _of_salvage),
    (Folder, "set_role", _of_change_of_role),
    (Laggards, "find", _of_laggards),
    (Cipher, "open_datagram", _of_datagram),
    (Statement, "repeat", lambda _: ["negotiation: repeat"]),
    (Roster, "hold_early", lambda *_: ["negotiation: early message"]),
    (Receiver, "_task_for", lambda _, inbox, __: [inbox.overdue and "transfer: overdue rows"]),
    (Fetcher, "receive", lambda _, part, __: [part.position and "transfer: manifest in parts"]),
    (row_jobs, "audit", lambda *_: ["transfer: audit"]),
    (jobs, "search", lambda _, disk: [disk.strays and "disk: found by search"]),
    (jobs, "fill", lambda disk: [disk.unfilled and "disk: filled"]),
)


@contextmanager
def calls(note):
    """Hand `note` the paths of each watched call."""

    def watched(function, paths_of):
        def call(*arguments, **options):
            note(paths_of(*arguments, **options))
            return function(*arguments, **options)

        return call

    with ExitStack() as stack:
        for owner, name, paths_of in _CALLS:
            stack.enter_context(patch.object(owner, name, watched(getattr(owner, name), paths_of)))
        yield
