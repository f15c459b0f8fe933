import pytest

from mergecast.protocol.versions import duties, register
from mergecast.protocol.versions.heads import Checker, Head
from simulator.bulletin_world import BulletinWorld


def test_seeds():
    worlds = [BulletinWorld(seed).run() for seed in range(12)]
    assert sum(len(world.heads) > 3 for world in worlds) >= 6


@pytest.mark.parametrize(
    ("owner", "name", "bug", "sign"),
    [
        (Checker, "accepts_head", lambda *_: True, "forged head"),
        (Checker, "accepts_voucher", lambda *_: True, "false voucher"),
        (Head, "is_above", lambda head, other: head != other, "went back"),
        (duties, "SERVE_GRACE", 1e6, "never came to rest"),
        (register, "_is_later", lambda _, other: not other, "wrong register"),
    ],
)
def test_a_planted_bug_is_found(monkeypatch, owner, name, bug, sign):
    monkeypatch.setattr(owner, name, bug)
    with pytest.raises(AssertionError, match=sign):
        [BulletinWorld(seed).run() for seed in range(12)]
