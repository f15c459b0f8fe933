"""The recipe for a RabbitMQ cluster in docs/lan.md, with its first node killed midway."""

import json
import re
from collections import defaultdict

import pytest

from support.brokers import RABBITMQ, free_port, wait_for
from support.folders import contents, make_folder, noise
from support.manual import code_blocks
from support.programs import ROOT
from support.shell import running_shell


def recipe():
    """Its four steps, and the URLs of its nodes. Each of its ports becomes a free one."""
    blocks, ports = code_blocks(ROOT / "docs" / "lan.md", "sh"), defaultdict(free_port)
    first = next(number for number, block in enumerate(blocks) if "start_node" in block)
    steps = [re.sub(r"\b\d{5}\b", lambda m: str(ports[m[0]]), each) for each in blocks[first:][:4]]
    return steps, re.findall(r"mqtt://[\d.:]+", steps[1])


@pytest.mark.skipif(not RABBITMQ, reason="on Debian: apt install rabbitmq-server")
def test_swarms_on_three_nodes_outlast_the_first(tmp_path, launch):
    (start_nodes, start_agents, kill_the_first, stop), nodes = recipe()
    make_folder(tmp_path / "a", {"f": noise(48 << 20)})

    def planner(id_, packet, *brokers):
        options = [word for url in brokers for word in ("--broker", url)]
        options += ["--swarm", "plan", "--id", id_, "--has", packet, "--expect", 4]
        return launch("agent", *options, "--peer-timeout", 3, "--json")

    def text(name):
        return (tmp_path / name).read_text() if (tmp_path / name).exists() else ""

    with running_shell(tmp_path) as shell:
        shell.run(start_nodes)
        hosts = shell.listening_hosts()
        assert len(hosts) >= 7
        assert set(hosts) <= {"127.0.0.1", "[::1]"}

        stranded, moved = planner("stranded", 0, nodes[0]), planner("moved", 1, *nodes)
        settled = planner("settled", 2, nodes[2])
        for each in (stranded, moved, settled):
            each.wait_for_output("3 of 4")

        shell.run(start_agents)
        wait_for(lambda: "received: " in text("b.log"), "data to flow")
        assert not [id_ for id_ in "abc" if "waiting for the broker" in text(f"{id_}.log")]
        shell.run(kill_the_first)

        # The dead node sends no will, and what it retained is on no other node.
        for each in (moved, settled):
            wait_for(lambda each=each: re.search("gone +stranded", each.stderr), "it to be missed")
        late = [planner("late", 3, *nodes), planner("later", 4, nodes[2])]
        for each in (moved, settled, *late):
            assert each.result()["rates"] == dict.fromkeys(("moved", "settled", "late", "later"), 1)

        wait_for(lambda: all(text(f"{id_}.json").endswith("}\n") for id_ in "abc"), "the copies")
        shell.run(stop)

    assert f"connected to {nodes[1]}" in text("a.log")
    for id_ in "abc":
        result = json.loads(text(f"{id_}.json"))
        assert (result["complete"], result["members"]) == (True, ["a.lab", "b.lab", "c.lab"])
        assert contents(tmp_path / id_) == contents(tmp_path / "a")
