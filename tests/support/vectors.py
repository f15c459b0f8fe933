"""docs/vectors.json, and what the tests of it share."""

import hashlib
import json

from mergecast.protocol.messages.models import Role
from mergecast.protocol.messages.topics import Address
from support.programs import ROOT

SECTIONS = json.loads((ROOT / "docs" / "vectors.json").read_text(encoding="utf-8"))["sections"]


def outputs(section):
    return {case["name"]: case["output"] for case in SECTIONS[section]["cases"]}


def worked_out(section, functions):
    """`functions` has one for each section, which turns a case's input into its output."""
    cases = SECTIONS[section]["cases"]
    assert cases
    results = {case["name"]: functions[section](**case["input"]) for case in cases}
    return json.loads(json.dumps(results))  # tuples become lists


def bitmap(numbers):
    return sum(1 << number for number in numbers)


def manifest_bytes(piece_size, file_sizes):
    """Of files that hold only zeros."""

    def hashes(size):
        whole, rest = divmod(size, piece_size)
        full, last = (hashlib.sha256(bytes(length)).hexdigest() for length in (piece_size, rest))
        return [full] * whole + [last] * bool(rest)

    files = [
        {"path": f"{number:05}", "size": size, "sha256": hashes(size)}
        for number, size in enumerate(file_sizes)
    ]
    fields = {"version": 1, "piece_size": piece_size, "folders": [], "files": files}
    return json.dumps(fields).encode()


def manifest_v2_bytes(piece_size, files):
    """Each file is its size and a digit for each hash, which stands for 64 of that digit."""
    stamp = {"mode": 0, "mtime": [0, 0]}
    files = [
        {"path": str(number), "size": size, "blake3": [each * 64 for each in hashes], **stamp}
        for number, (size, hashes) in enumerate(files)
    ]
    fields = {"version": 2, "piece_size": piece_size, "top": stamp, "folders": [], "files": files}
    return json.dumps(fields).encode()


def filler(length):
    return hashlib.shake_128(b"filler").digest(length)


def made_of(parts):
    """Each part is so many bytes of the filler, or as a negative number so many zeros."""
    return b"".join(filler(part) if part > 0 else bytes(-part) for part in parts)


def described(symbol):
    sha256 = hashlib.sha256(symbol).hexdigest()
    return {"length": len(symbol), "start": symbol[:16].hex(), "sha256": sha256}


def described_datagram(data):
    sha256 = hashlib.sha256(data).hexdigest()
    return {"length": len(data), "header": data[:28].hex(), "sha256": sha256}


def link_ends(handshake, key, swarm, manifest, acceptor_id, incarnation, **secrets):
    """The opener's and the acceptor's. `handshake` is a module with the two classes for that."""
    credentials = handshake.Credentials(swarm, manifest, key and bytes.fromhex(key))
    return [
        handshake.Handshake(
            credentials,
            Address(acceptor_id, incarnation),
            bytes.fromhex(secrets[f"{end}_secret"]),
            is_opener=end == "opener",
        )
        for end in ("opener", "acceptor")
    ]


def link_streams(handshake, from_opener, from_acceptor, **inputs):
    opener, acceptor = link_ends(handshake, **inputs)
    ciphers = opener.finish(acceptor.greeting), acceptor.finish(opener.greeting)

    def sent(records, sender, receiver):
        closed = [sender.close(bytes.fromhex(record)) for record in records]
        assert [receiver.open(sealed).hex() for _, sealed in closed] == records
        return [b"".join(parts).hex() for parts in closed]

    return {
        "from_opener": sent(from_opener, ciphers[0][0], ciphers[1][1]),
        "from_acceptor": sent(from_acceptor, ciphers[1][0], ciphers[0][1]),
    }


def roster(manifest, agents, hello):
    """The announcements by address. `hello` makes one from its packets and its other fields."""

    def announced(incarnation, has, features=("groups",), group=None, **terms):
        address, group = Address(terms.pop("id"), incarnation), group and Role(**group)
        return address, hello(has, manifest=manifest, features=(*features,), group=group, **terms)

    return dict(announced(**agent) for agent in agents)
