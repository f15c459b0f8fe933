import json
import os
import re
from types import SimpleNamespace

import pytest
from hypothesis import HealthCheck, settings

from mergecast.broker import embedded_broker
from mergecast.cli.main import run
from support import lan
from support.brokers import MOSQUITTO, running_mosquitto
from support.programs import Program

# The caller's shell must not set options, find modules, or flush and colour output for the product.
_NOT_INHERITED = re.compile(
    r"MERGECAST_(?!TEST_).*|PYTHON(PATH|UNBUFFERED|IOENCODING|UTF8|WARNINGS|HASHSEED)"
    r"|(FORCE|NO)_COLOR|TTY_COMPATIBLE|COLUMNS|LINES|OPENBLAS_NUM_THREADS"
)
for variable in list(filter(_NOT_INHERITED.fullmatch, os.environ)):
    del os.environ[variable]

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs every tool, so a skip there means that something went untested."""
    report = yield
    if report.skipped and os.environ.get("MERGECAST_TEST_NO_SKIPS"):
        report.outcome, report.longrepr = "failed", f"may not be skipped here: {report.longrepr[2]}"
    return report


@pytest.fixture
def start_mosquitto():
    if not MOSQUITTO:
        pytest.skip("Mosquitto is not installed (on Debian: apt install mosquitto)")
    return running_mosquitto


@pytest.fixture
def mosquitto(start_mosquitto):
    """As it comes, without our configuration: that is the one that people already run."""
    with start_mosquitto("") as address:
        yield address


@pytest.fixture
async def embedded():
    async with embedded_broker() as address:
        yield address


@pytest.fixture(params=["embedded", "mosquitto"])
def broker(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def launch():
    """Starts `mergecast` processes, and ends any that the test leaves running."""
    programs = []

    def start(*arguments, **options):
        programs.append(Program(*arguments, **options))
        return programs[-1]

    yield start
    for program in programs:
        program.close()


@pytest.fixture
def cli(capsys):
    """Runs the command line in this process."""

    def call(*arguments):
        code = run([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        is_json = "--json" in arguments
        return SimpleNamespace(code=code, out=out, err=err, json=is_json and json.loads(out))

    return call


@pytest.fixture
def bridged_hosts():
    if reason := lan.why_unavailable():
        pytest.skip(reason)
    return lan.bridged_hosts
