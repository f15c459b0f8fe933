"""Private certificate authorities, made with the plainest `openssl` commands."""

import shutil
import ssl
import subprocess
from dataclasses import replace

import pytest

from mergecast.agents import negotiate
from mergecast.broker import BrokerAddress
from mergecast.protocol import InputError

ALONE = {"swarm": "s", "id": "a", "has": [1], "expect": 1}
NEW_KEY = "-newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
FOR_LOOPBACK = "subjectAltName=IP:127.0.0.1"
NEWER_DEFAULTS = ssl.VERIFY_X509_STRICT | ssl.VERIFY_X509_PARTIAL_CHAIN


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    if not shutil.which("openssl"):
        pytest.skip("openssl is not installed")
    folder = tmp_path_factory.mktemp("certificates")

    def openssl(words):
        subprocess.run(["openssl", *words.split()], cwd=folder, check=True, capture_output=True)

    for name in ("root", "stranger"):
        openssl(f"req -x509 {NEW_KEY} -subj /CN={name} -keyout {name}.key -out {name}.pem")
    for name, issuer, extension, days in (
        ("broker", "root", FOR_LOOPBACK, 1),
        ("expired", "root", FOR_LOOPBACK, -1),
        ("elsewhere", "root", "subjectAltName=DNS:elsewhere.invalid", 1),
        ("middle", "root", "basicConstraints=CA:TRUE", 1),
        ("below-middle", "middle", FOR_LOOPBACK, 1),
        ("below-broker", "broker", FOR_LOOPBACK, 1),
    ):
        (folder / "extension").write_text(extension)
        openssl(f"req {NEW_KEY} -subj /CN={name} -keyout {name}.key -out request")
        signer = f"-CA {issuer}.pem -CAkey {issuer}.key -CAcreateserial"
        openssl(f"x509 -req -in request {signer} -days {days} -extfile extension -out {name}.pem")
        if issuer != "root":
            with (folder / f"{name}.pem").open("a") as chain:
                chain.write((folder / f"{issuer}.pem").read_text())
    return folder


@pytest.fixture(params=["this Python", "before 3.13", "since 3.13"])
def any_defaults(request, monkeypatch):
    """One interpreter then stands for all."""
    create = ssl.create_default_context

    def create_as_another_version(**options):
        context = create(**options)
        context.verify_flags &= ~NEWER_DEFAULTS
        if request.param == "since 3.13":
            context.verify_flags |= NEWER_DEFAULTS
        return context

    if request.param != "this Python":
        monkeypatch.setattr(ssl, "create_default_context", create_as_another_version)


@pytest.fixture
def join(folder, start_mosquitto, any_defaults):
    async def join(served, trusted):
        files = f"user root\ncertfile {folder / served}.pem\nkeyfile {folder / served}.key\n"
        with start_mosquitto(files) as address:
            address = replace(address, tls=True, ca_file=f"{folder / trusted}.pem")
            return await negotiate(address, **ALONE)

    return join


@pytest.mark.parametrize(
    ("served", "trusted"),
    [
        ("broker", "root"),
        ("broker", "broker"),
        ("below-middle", "root"),
        ("below-middle", "middle"),
    ],
)
async def test_any_link_of_the_chain_may_be_the_one_trusted(join, served, trusted):
    assert (await join(served, trusted)).plan.rates == {"a": 0}


@pytest.mark.parametrize(
    ("served", "trusted", "cause"),
    [
        ("broker", "stranger", "issuer"),
        ("expired", "root", "expired"),
        ("elsewhere", "root", "mismatch"),
        ("elsewhere", "elsewhere", "mismatch"),
        ("below-broker", "root", "invalid CA"),
    ],
)
async def test_the_chain_the_dates_and_the_name_are_checked(join, served, trusted, cause):
    with pytest.raises(InputError, match=f"untrusted certificate.*{cause}"):
        await join(served, trusted)


def test_the_systems_authorities_are_checked_in_the_same_way(folder, any_defaults):
    private = BrokerAddress("broker", tls=True, ca_file=str(folder / "root.pem"))
    context = replace(private, ca_file=None).tls_context()
    assert context.verify_flags == private.tls_context().verify_flags
    assert (context.verify_mode, context.check_hostname) == (ssl.CERT_REQUIRED, True)
