"""What is known when a share is not found. A closed port and a firewall look alike from outside."""

from mergecast.agents.network import ANY, Network
from mergecast.agents.sharing.endpoints import Endpoint
from mergecast.agents.sharing.meeting import Meeting
from mergecast.agents.sharing.ticket import Ticket
from mergecast.broker.interfaces import is_loopback
from mergecast.broker.knocking import Answer
from mergecast.broker.link import Down, Up
from mergecast.protocol import InputError, SwarmError
from mergecast.protocol.errors import listed

_ADVICE = "`mergecast doctor TICKET` tries each way"


def answer(ticket: Ticket, meeting: Meeting) -> Answer:
    """The most telling one from the sharer's addresses."""
    hosts = _hosts(ticket, meeting.network)
    heard = {each for endpoint, each in meeting.answers.items() if endpoint.host in hosts}
    if not hosts:  # The sharer had no network, and so may well be on this machine.
        heard = {Answer.OTHER_LOGIN}.intersection(meeting.answers.values())
    if heard == {Answer.NO_ROUTE}:
        return Answer.NO_ROUTE
    telling = (Answer.OTHER_LOGIN, Answer.CLOSED)
    return next((each for each in telling if each in heard), Answer.SILENCE)


def explain(
    ticket: Ticket, network: Network, state: Up | Down | None, meeting: Meeting | None
) -> InputError | SwarmError:
    """There is no `meeting` at an existing broker."""
    if isinstance(state, Up):
        return SwarmError(
            f"nobody shares by this ticket at {state.address}: "
            "the share has ended, or has a new ticket"
        )
    if meeting and not meeting.sighting and answer(ticket, meeting) is Answer.OTHER_LOGIN:
        where = listed(_hosts(ticket, network) or [network.local])
        return InputError(f"the ticket is outdated: the share at {where} has a new one")
    if network.is_offline:
        return SwarmError(f"{network.lack}, and none came in time")
    if not meeting:
        return SwarmError(f"cannot reach the broker{f' at {state.error}' if state else ''}")
    where, found = listed(_hosts(ticket, network)), answer(ticket, meeting)
    if meeting.sighting:
        return SwarmError(_blocked(meeting.sighting, meeting.answers.get(meeting.sighting)))
    if found is Answer.NO_ROUTE:
        return SwarmError(
            f"this machine has no route to {where}, and found no share by mDNS: "
            "connect it to the sharer's network"
        )
    if found is Answer.CLOSED and network.is_confined:
        return SwarmError(
            f"the share at {where} has ended, and no other member was found: "
            f"run `mergecast {'publish' if ticket.is_lasting else 'share'}` there again"
        )
    if found is Answer.CLOSED:
        return SwarmError(
            f"{where} refuses connections to TCP port {ticket.port}, and no other member was "
            f"found: either the share ended, or a firewall rejects that port. {_ADVICE}"
        )
    return SwarmError(
        f"found no share {f'at {where} or ' if where else ''}by mDNS: check that it still runs, on "
        f"this network, and that no firewall blocks TCP port {ticket.port}. {_ADVICE}"
    )


def _hosts(ticket: Ticket, network: Network) -> list[str]:
    if network.is_confined and not all(map(is_loopback, ticket.hosts)):
        return [network.local]
    return [host for host in ticket.hosts if host != ANY]


def _blocked(endpoint: Endpoint, found: Answer | None) -> str:
    how = "are refused" if found is Answer.CLOSED else "get no answer"
    return (
        f"the share is advertised at {endpoint.host}, "
        f"but connections to TCP port {endpoint.port} {how}: "
        f"open that port in the firewall there. {_ADVICE}"
    )
