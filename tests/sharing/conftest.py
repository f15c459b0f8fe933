import tempfile
from contextlib import contextmanager
from pathlib import Path

import pytest

from support.shares import Lan


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
def lan_of(bridged_hosts, tmp_path):
    @contextmanager
    def make(count, size, link_rate=None):
        scratch = Path(tempfile.mkdtemp(dir=tmp_path))
        with bridged_hosts(count, link_rate) as hosts, Lan(hosts, scratch, size) as lan:
            yield lan

    return make
