import pytest
from hypothesis import given
from hypothesis import strategies as st

from mergecast.agents import describe
from mergecast.broker.connection import connect
from mergecast.protocol.errors import MessageError
from mergecast.protocol.messages.compression import decompress
from mergecast.protocol.messages.datagrams import SYMBOL_BYTES, Datagram
from mergecast.protocol.messages.protection import protection_for
from mergecast.protocol.messages.topics import Address
from support.folders import all_complete, contents, make_folder, noise, repair_all

KEY = b"k" * 32
FULL = Datagram(bytes(8), 1, 2, 3, 4, 5, bytes(SYMBOL_BYTES))


def run_of(id_, incarnation="0" * 24, swarm="s", key=KEY):
    return protection_for(swarm, Address(id_, incarnation), key, encrypt=True)


def test_the_same_bytes_never_encrypt_alike_across_members_restarts_or_repeats():
    runs = [run_of("a"), run_of("b"), run_of("a", "1" * 24)]
    sent = [run.seal.close("t", bytes(64))[21:-16] for run in runs for _ in range(2)]
    sent += [run.datagrams.encode(FULL)[32:96] for run in runs for _ in range(2)]
    assert len(set(sent)) == 12


@pytest.mark.parametrize(
    ("reader", "topic"),
    [(run_of("b", key=b"other"), "t"), (run_of("b", swarm="other"), "t"), (run_of("b"), "other")],
)
def test_a_payload_opens_nowhere_else(reader, topic):
    payload = run_of("a").seal.close("t", b"hello")
    assert run_of("b").seal.open("t", payload) == b"hello"
    with pytest.raises(MessageError, match="unauthenticated"):
        reader.seal.open(topic, payload)


def test_datagrams_open_once_their_sender_has_spoken_and_fit_the_mtu():
    sender, receiver = run_of("a"), run_of("b")
    data = sender.datagrams.encode(FULL)
    with pytest.raises(MessageError, match="stray"):
        receiver.datagrams.decode(data)
    receiver.seal.open("t", sender.seal.close("t", b"hello"))
    assert receiver.datagrams.decode(data) == FULL
    assert len(data) + 20 + 8 <= 1500


@given(st.integers(0, 60), st.binary(max_size=40))
def test_anything_altered_gives_the_one_error(kept, junk):
    run = run_of("a")
    payload, data = run.seal.close("t", bytes(70)), run.datagrams.encode(FULL)
    run.seal.open("t", payload)
    with pytest.raises(MessageError):
        run.seal.open("t", payload[:kept] + junk)
    with pytest.raises(MessageError):
        run.datagrams.decode(data[:kept] + junk)


@pytest.mark.parametrize("encrypt", [False, True])
async def test_the_broker_sees_no_name_hash_or_content(mosquitto, tmp_path, encrypt):
    content, seen = noise(200_000), []
    source = make_folder(tmp_path / "a", {"a telling name": content})
    manifest = describe(source, version=2)
    async with connect(mosquitto, lambda topic, data, _: seen.append(data)) as listener:
        await listener.subscribe(["#"])
        own = {1: {"manifest": manifest.digest}}
        folders = [source, tmp_path / "b"]
        results = await repair_all(mosquitto, manifest, folders, own, key=KEY, encrypt=encrypt)
    assert all_complete(results)
    assert contents(tmp_path / "b") == contents(source)
    frames = (data[at:] for data in seen if (at := data.find(b"\x28\xb5\x2f\xfd", 0, 64)) >= 0)
    seen += [decompress(frame, 1 << 20) for frame in frames]  # That hides nothing.
    secrets = [b"telling", content[:32], manifest.files[0].hashes[0].encode()]
    secrets.append(manifest.digest.encode())
    assert [any(each in data for data in seen) for each in secrets] == [not encrypt] * 4


def test_encryption_without_a_key_is_refused(cli):
    options = ["--broker", "mqtt://127.0.0.1:1", "--swarm", "s", "--id", "a", "--has", "1"]
    result = cli("agent", *options, "--encrypt")
    assert (result.code, "needs a key" in result.err) == (2, True)
