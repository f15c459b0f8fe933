"""Logins, TLS, sharing a broker, and watching."""

import asyncio
import shutil
import subprocess
from dataclasses import replace

import pytest

from mergecast.agents import negotiate, negotiate_locally
from mergecast.broker import (
    BrokerAddress,
    BrokerError,
    BrokerSettingError,
    connection,
    embedded_broker,
)
from mergecast.protocol import InputError, solve
from support.instances import CASE
from support.programs import ROOT

PAPER = CASE["paper-figure-1"]["clients"]
ALONE = {"swarm": "s", "id": "a", "has": [1], "expect": 1, "timeout": 10}


@pytest.fixture
def certificate(tmp_path):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    cert, key = str(tmp_path / "cert.pem"), str(tmp_path / "key.pem")
    request = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=mergecast"
    names = ["-addext", "subjectAltName=IP:127.0.0.1", "-out", cert, "-keyout", key]
    subprocess.run(["openssl", *request.split(), *names], check=True, capture_output=True)
    return cert, key


async def test_two_swarms_share_a_broker_and_their_ids(broker):
    swarms = {"lab": PAPER, "lab-2": CASE["paper-appendix-4x8"]["clients"]}
    agreements = await asyncio.gather(
        *(negotiate_locally(has, broker=broker, swarm=name) for name, has in swarms.items())
    )
    assert [each.plan.rates for each in agreements] == [solve(has).rates for has in swarms.values()]


async def test_a_new_client_gets_nothing_for_the_subscriptions_of_others(broker):
    topics = asyncio.Queue()
    async with connection.connect(broker, lambda *_: None, will_topic="theirs") as earlier:
        await earlier.subscribe(["theirs"])
        await earlier.publish("theirs", b"x", retain=True)
        async with connection.connect(broker, lambda topic, *_: topics.put_nowait(topic)) as new:
            await new.subscribe(["ours"])
            await new.publish("ours", b"x")
            assert await topics.get() == "ours"


async def test_the_embedded_broker_checks_passwords():
    async with embedded_broker(username="lab", password="p@ss/wörd") as address:
        url = f"mqtt://lab:p%40ss%2Fw%C3%B6rd@127.0.0.1:{address.port}"
        many = {str(n): [n] for n in range(30)}
        assert (await negotiate_locally(many, broker=url)).plan.sum_rate == 30
        for wrong in ({"password": "x"}, {"username": "x"}, {"username": None, "password": None}):
            with pytest.raises(InputError, match=r"refused the user|needs a login"):
                await negotiate(replace(address, **wrong), **ALONE)


async def test_mosquitto_refusing_a_login_is_bad_input(start_mosquitto):
    with start_mosquitto(anonymous=False) as address, pytest.raises(InputError, match="login"):
        await negotiate(address, **ALONE)


async def test_tls_on_the_embedded_broker(certificate):
    cert, key = certificate
    async with embedded_broker(tls_cert=cert, tls_key=key) as address:
        trusted = replace(address, ca_file=cert)
        assert (await negotiate_locally(PAPER, broker=trusted)).plan.sum_rate == 5
        for untrusted in (address, replace(trusted, host="localhost")):
            with pytest.raises(InputError, match="untrusted certificate"):
                await negotiate(untrusted, **ALONE)
        for bad, cause in (
            (replace(trusted, tls=False), "mqtts"),
            (replace(address, ca_file=key), "no cert"),
        ):
            with pytest.raises(InputError, match=cause):
                await negotiate(bad, **ALONE)


@pytest.mark.parametrize(("tls", "advice"), [(True, "use mqtt://"), (False, "use mqtts://")])
async def test_a_wrong_scheme_is_suggested_as_the_cause(monkeypatch, tls, advice):
    def answer_in_another_protocol(reader, writer):
        writers.append(writer)
        writer.write(b"not a TLS record" * tls)

    writers = []
    monkeypatch.setattr(connection, "CONNECT_TIMEOUT", 0.5)
    async with await asyncio.start_server(answer_in_another_protocol, "127.0.0.1", 0) as server:
        address = BrokerAddress(*server.sockets[0].getsockname(), tls=tls)
        with pytest.raises(BrokerError, match=advice):
            async with connection.connect(address, print):
                pass
        for writer in writers:
            writer.close()


def test_tls_on_mosquitto(certificate, start_mosquitto, cli):
    cert, key = certificate
    with start_mosquitto(f"user root\ncertfile {cert}\nkeyfile {key}\n") as address:
        url = f"mqtts://127.0.0.1:{address.port}"
        result = cli(
            "swarm", ROOT / "examples/paper.json", "--broker", url, "--ca-file", cert, "--json"
        )
    assert result.json["sum_rate"] == 5


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (["--listen", "0.0.0.0:0"], "--allow-anonymous"),
        (["--user", "lab"], "both a user and a password"),
        (["--listen", "127.0.0.1:0", "--advertise"], "others can reach"),
        (["--listen", "127.0.0.1:0", "--tls-cert", "missing.pem"], "certificate"),
    ],
)
def test_unsafe_or_incomplete_broker_options(cli, arguments, cause):
    result = cli("broker", *arguments)
    assert (result.code, cause in result.err) == (2, True), result.err


@pytest.mark.parametrize(
    "url", ["mqtt://u:s3cret@h:x", "mqtt://u:s3cret/x@h", "u:s3cret@h", "mqtt://u:s3cret@[h"]
)
def test_a_bad_url_does_not_leak_its_password(url):
    with pytest.raises(BrokerSettingError) as caught:
        BrokerAddress.parse(url)
    assert "s3cret" not in str(caught.value)


def test_an_address_does_not_show_its_password():
    address = BrokerAddress.parse("mqtts://u:s3cret@[::1]")
    assert (str(address), "s3cret" in repr(address)) == ("mqtts://[::1]:8883", False)


async def test_watch_follows_a_swarm_without_joining_it(broker, launch):
    watch = launch("watch", "--broker", broker, "--swarm", "lab", "--json")
    await asyncio.to_thread(watch.wait_for_output, "watching")
    agreement = await negotiate_locally(PAPER, broker=broker, swarm="lab")
    assert watch.result().items() >= {**agreement.plan.to_json(), "view": agreement.view}.items()
    assert "merge   {1, 2, 3} proposed by 3" in watch.stderr
