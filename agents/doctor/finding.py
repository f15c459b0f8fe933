"""The ways to find a share: this machine's network, mDNS, and the broker's port."""

import asyncio
from collections.abc import Sequence
from contextlib import suppress

from mergecast.agents.doctor.checks import Check
from mergecast.agents.network import Network
from mergecast.agents.sharing.endpoints import Endpoint, Endpoints
from mergecast.agents.sharing.ticket import Ticket
from mergecast.broker import BrokerAddress, mdns
from mergecast.broker.adverts import browse
from mergecast.broker.interfaces import with_port
from mergecast.broker.knocking import Answer, knock
from mergecast.protocol.errors import listed

SEARCH_TIME = 4.0

_TIME_FOR_MORE = 0.3
_NEEDS_A_NETWORK = "it cannot be tried without a network"


def check_network(network: Network) -> Check:
    if network.is_offline:
        return Check("network", False, network.lack, "connect it to the sharer's")
    own = [each for each in network.interfaces if each.address in network.hosts()]
    return Check("network", True, f"this machine is at {listed(list(map(str, own)))}")


async def check_discovery(ticket: Ticket, network: Network, endpoints: Endpoints) -> Check:
    """What it finds is added to the `endpoints`."""
    if not ticket.hosts:
        return Check("discovery", None, "a share at an existing broker is not advertised")
    found: list[str] = []
    failures: list[str] = []

    def note(host: str, port: int, is_sharers: bool) -> None:
        if network.routes(host):
            endpoints.add(host, port, is_sharers)
            if not found:
                search.reschedule(asyncio.get_running_loop().time() + _TIME_FOR_MORE)
            found.extend({with_port(host, port)} - set(found))

    with suppress(TimeoutError):
        async with asyncio.timeout(SEARCH_TIME) as search:
            await browse(ticket.secret.swarm, lambda: network.interfaces, note, failures.append)
    if found:
        return Check("discovery", True, f"mDNS finds the share at {listed(found)}", port=mdns.PORT)
    if network.is_offline:
        return Check("discovery", None, _NEEDS_A_NETWORK)
    if failures:
        return Check("discovery", False, failures[0], port=mdns.PORT)
    advice = (
        f"if the share runs on this subnet, open UDP port {mdns.PORT} on both machines. "
        "That matters only once the sharer is gone or has a new address"
    )
    return Check("discovery", False, "mDNS does not find the share", advice, mdns.PORT)


async def check_own_broker(
    ticket: Ticket, network: Network, endpoints: Endpoints, *, is_advertised: bool
) -> tuple[Check, BrokerAddress | None]:
    tried = [*endpoints.ranked(), Endpoint(network.local, ticket.port)]
    addresses = [ticket.secret.broker_at(*endpoint) for endpoint in tried]
    answers = dict(zip(addresses, await asyncio.gather(*map(knock, addresses)), strict=True))
    if welcoming := [each for each in addresses if answers[each] is Answer.WELCOME]:
        return _works(welcoming[0]), welcoming[0]
    if not (addresses := addresses[:-1]):
        detail = "the ticket has no address that this machine can reach"
        return Check("broker", False, detail, "ask the sharer for its latest ticket"), None
    telling = min(addresses, key=lambda each: answers[each].value)
    where, port = f"TCP port {telling.port} of {telling.host}", telling.port
    if answers[telling] is Answer.OTHER_LOGIN:
        detail = f"{where} refuses this ticket, which is outdated"
        return Check("broker", False, detail, "ask the sharer for the new one", port), None
    if answers[telling] is Answer.NO_ROUTE:
        detail = f"this machine has no route to {telling.host}"
        return Check("broker", False, detail, "connect it to the sharer's network", port), None
    if network.is_offline and not is_advertised:
        return Check("broker", None, _NEEDS_A_NETWORK), None
    how = "refuses connections" if answers[telling] is Answer.CLOSED else "does not answer"
    advice = f"open TCP port {port} in the sharer's firewall"
    if not is_advertised:
        advice = f"check that `mergecast share` still runs there, and {advice}"
    return Check("broker", False, f"{where} {how}", advice, port), None


async def check_existing_broker(
    brokers: Sequence[BrokerAddress],
) -> tuple[Check, BrokerAddress | None]:
    answers = await asyncio.gather(*map(knock, brokers))
    for broker, answer in zip(brokers, answers, strict=True):
        if answer is Answer.WELCOME:
            return _works(broker), broker
    first = brokers[0]
    if answers[0] is Answer.OTHER_LOGIN:
        detail, advice = "refuses the login, or is not trusted", "check the user and --ca-file"
    else:
        detail = "cannot be reached"
        advice = f"check that it runs, that TCP port {first.port} is open, and whether it has TLS"
    return Check("broker", False, f"{first} {detail}", advice, first.port), None


def _works(broker: BrokerAddress) -> Check:
    detail = f"TCP port {broker.port} of {broker.host} lets this machine in"
    return Check("broker", True, detail, port=broker.port)
