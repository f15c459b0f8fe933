"""On each of these links, the data takes longer than peers wait for an answer to a probe."""

from concurrent.futures import ThreadPoolExecutor

import pytest

from support.slow_links import Case

CASES = [
    Case("receiver", 10_000, 28 * 1024, delay=0),
    Case("receiver", 1000, 2560),
    Case("receiver", 250, 512, broker="embedded", by_digest=True, piece_kib=512),
    Case("sender", 250, 512),
    Case("sender", 250, 512, multicast=True),
]


@pytest.mark.usefixtures("bridged_hosts", "start_mosquitto")
def test_a_slow_member_is_not_taken_for_dead(tmp_path_factory):
    with ThreadPoolExecutor(len(CASES)) as pool:  # side by side, as they mostly wait
        runs = {c: pool.submit(c.run, tmp_path_factory.mktemp("slow"), 150) for c in CASES}
    failures = [f"{case}: {run.exception()}" for case, run in runs.items() if run.exception()]
    assert not failures, "\n\n".join(failures)
