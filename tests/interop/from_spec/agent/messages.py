"""Which messages an agent takes: their shapes, from docs/schemas, and the rule on repeats."""

import base64
import json
import re
from collections import Counter

from ..digests import DEFAULT_COST, from_bitmap

MESSAGE_BYTES = PACKETS = 262_144
INCARNATION, DIGEST, ID = "[0-9a-f]{24}", "[0-9a-f]{32}", "(?s).{1,64}"
COUNT, SEAT, SEVERAL, LARGE = range(PACKETS + 1), range(512), range(2, 513), range(2**53)
BOOLEAN = (True, False)
PROPOSAL = {
    "parts": [SEAT, SEVERAL],
    "sizes": [COUNT, SEVERAL],
    "xi": range(1 - 2**53, 2**53),
    "rates": [COUNT, SEVERAL],
}
MOVE = {"generation": COUNT, "step": SEAT, "kind": "pair|search", "history": DIGEST}
DIRECT = {
    "hosts": [r"[0-9]{1,3}(\.[0-9]{1,3}){3}", range(5)],
    "port": (None, range(1, 65536)),
    "via": "(?s).{0,32}",
    "pulling": BOOLEAN,
    "lacks": COUNT,
    **dict.fromkeys(["pull_rate", "multicast_rate"], (None, LARGE)),
    "unreached": [ID, range(17)],
}
SHAPES = {
    "hello": {
        "has": "([A-Za-z0-9+/]{4})*([A-Za-z0-9+/]{2}==|[A-Za-z0-9+/]{3}=)?",
        "size": COUNT,
        "manifest": (None, "[0-9a-f]{64}"),
        "stage": "fetching|hashing|ready",
        "hashed": COUNT,
        "cost": range(10**15 + 1),
        "fair": BOOLEAN,
        "features": ["(?s).{0,32}", range(33)],
        "direct": (None, DIRECT),
    },
    "moves": {"view": DIGEST, "moves": [{**MOVE, "proposal": (None, PROPOSAL)}, COUNT]},
    "accept": {"view": DIGEST, "plan": DIGEST, "seeds": [range(16), COUNT]},
    "commit": {"view": DIGEST, "plan": DIGEST},
    "probe": {"view": (None, DIGEST), "ask": [ID, range(513)]},
    "reject": {
        "id": ID,
        "incarnation": INCARNATION,
        "reason": "wrong-move|stalling|duplicate-id|other-manifest",
        "detail": "(?s).{0,300}",
    },
    "bye": {},
    "progress": {
        "view": DIGEST,
        **dict.fromkeys(["generations", "done", "sent"], COUNT),
        "work": LARGE,
        "finished": BOOLEAN,
        "receipts": [{"seat": SEAT, "chunk": LARGE}, range(513)],
    },
    "want": {
        "view": DIGEST,
        "generation": COUNT,
        "packets": [{"column": range(1 << 18), "seat": SEAT}, range(33)],
    },
    "fetch": {"id": ID, "offset": LARGE, "length": (None, range(1, 2**53))},
}
ENVELOPE = {"v": range(1, 2), "seq": range(1, 2**53), "type": "|".join(SHAPES)}
DEFAULTS = {
    **dict.fromkeys(["manifest", "length", "direct", "port", "pull_rate", "multicast_rate"]),
    **dict.fromkeys(["features", "seeds", "receipts", "hosts", "unreached"], ()),
    "stage": "ready",
    "hashed": 0,
    "cost": DEFAULT_COST,
    "fair": False,
    "chunk": 0,
    "via": "auto",
    "pulling": False,
    "lacks": 0,
}


def fits(value, shape):
    """A shape is a dict of fields, [item, lengths], (choices), a range, a pattern or a constant."""
    if isinstance(shape, dict):
        return type(value) is dict and all(
            fits(value[k], shape[k]) if k in value else k in DEFAULTS for k in shape
        )
    if isinstance(shape, list):
        item, lengths = shape
        return type(value) is list and len(value) in lengths and all(fits(x, item) for x in value)
    if isinstance(shape, tuple):
        return any(fits(value, choice) for choice in shape)
    if isinstance(shape, range):
        return type(value) is int and value in shape
    if isinstance(shape, str):
        return type(value) is str and bool(re.fullmatch(shape, value))
    return value is shape


def known(given, shape):
    return {field: given.get(field, DEFAULTS.get(field)) for field in shape}


class Reader:
    def __init__(self):
        self.last_seq, self.hello_seq = Counter(), Counter()

    def parse(self, payload):
        """The known fields of the message, or None if it is to be dropped [M3, M4, M5]."""
        try:
            given = json.loads(payload.decode()) if len(payload) <= MESSAGE_BYTES else None
        except (ValueError, RecursionError):
            return None
        if not (fits(given, ENVELOPE) and fits(given, shape := SHAPES[given["type"]])):
            return None
        message = known(given, ENVELOPE | shape)
        if message["type"] == "hello":
            bitmap = base64.b64decode(message["has"])
            message["has"] = from_bitmap(bitmap)
            if len(message["has"]) != message["size"] or len(bitmap) > PACKETS // 8:
                return None
            direct = message["direct"] if "direct" in message["features"] else None
            message["direct"] = None if direct is None else known(direct, DIRECT)
        return message

    def is_repeat(self, peer, message):  # [M6]
        seq, is_hello = message["seq"], message["type"] == "hello"
        if seq <= (self.hello_seq if is_hello else self.last_seq)[peer]:
            return True
        self.last_seq[peer] = max(seq, self.last_seq[peer])
        if is_hello:
            self.hello_seq[peer] = seq
        return False

    def note_withdrawal(self, peer):
        self.hello_seq[peer] = self.last_seq[peer]
