import pytest

from support.publishing import Lab


@pytest.fixture(autouse=True)
def state_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path / "state"))
    return tmp_path / "state"


@pytest.fixture
async def lab(tmp_path):
    async with Lab(tmp_path) as lab:
        lab.write({"kept": b"same", "changed": b"one", "old/withdrawn": b"old", "also kept": b"2"})
        yield lab
