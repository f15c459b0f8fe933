"""Containers that stop, and lose their network."""

from support.engine import docker

SETTINGS = {"AGENTS": 5, "MEBIBYTES": 1, "MERGECAST_STAY": 1, "VERBOSE": 1}


def test_one_agent_is_stopped_and_another_is_cut_off_and_comes_back(compose, tmp_path):
    compose.run("up", "--no-start", **SETTINGS)
    first, second, stopped, cut_off, last = compose.agents()
    docker("start", compose.broker().id, first.id, second.id)
    first.wait_for_log("(2 of 5")
    docker("start", stopped.id, cut_off.id)
    first.wait_for_log("(4 of 5")
    # The last one starts a view while the rest are held, so that both faults strike within it.
    held = [agent.id for agent in (first, second, stopped, cut_off)]
    docker("pause", *held)
    docker("start", last.id)
    last.wait_for_log("of 5 agents")
    docker("network", "disconnect", compose.network, cut_off.id)
    docker("unpause", *held)
    docker("stop", stopped.id)

    for survivor in (first, second, last):
        survivor.wait_for_log("pieces recovered")
    assert "4 does not answer" in first.logs() + second.logs() + last.logs()
    assert not cut_off.holds_sample(1, tmp_path)
    docker("network", "connect", compose.network, cut_off.id)
    cut_off.wait_for_log("Every file is verified")
    docker("stop", first.id, cut_off.id)
    for agent in (first, cut_off):
        assert (agent.exit_code(), agent.holds_sample(1, tmp_path)) == (0, True)
