from mergecast.protocol import solve
from support import instances
from support.programs import MERGECAST

LOGIN = {"MERGECAST_USER": "lab", "MERGECAST_PASSWORD": "s3cret/word"}
AUTO = ["agent", "--broker", "auto", "--swarm", "lab"]


def test_eight_hosts_find_the_broker_and_agree(bridged_hosts, launch):
    holdings = instances.holdings(instances.clustered, 1, 8, 60)
    with bridged_hosts(8) as hosts:

        def on(host, *arguments):
            return launch(*arguments, command=host.command(*MERGECAST), env=LOGIN)

        broker = on(hosts[0], "broker", "--listen", "0.0.0.0:1883", "--advertise")
        broker.wait_for_output("advertised")
        agents = [
            on(host, *AUTO, "--id", id_, "--has", ",".join(map(str, has)), "--expect", 8, "--json")
            for host, (id_, has) in zip(hosts, holdings.items(), strict=True)
        ]
        assert [agent.result()["rates"] for agent in agents] == [solve(holdings).rates] * 8
        assert f"found mqtt://{hosts[0].address}:1883" in agents[-1].stderr
        assert not any("s3cret" in each.stdout + each.stderr for each in [broker, *agents])


def test_discovery_that_finds_nothing_says_what_to_try(bridged_hosts, launch):
    with bridged_hosts(1) as (host,):
        arguments = [*AUTO, "--id", "a", "--has", 1, "--timeout", 1.5]
        agent = launch(*arguments, command=host.command(*MERGECAST)).finish(1)
        assert "--advertise" in agent.stderr
        assert "--broker mqtt://HOST:PORT" in agent.stderr
