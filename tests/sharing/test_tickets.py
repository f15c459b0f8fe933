"""The ticket's format, and the order in which members meet."""

import re
import string
from ipaddress import ip_interface
from unittest.mock import patch

import pytest

from mergecast.agents import network
from mergecast.agents.sharing.endpoints import MOST_ENDPOINTS, Endpoint, Endpoints
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.broker.interfaces import Interface
from mergecast.protocol import InputError
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from support.programs import ROOT

SECRET, DIGEST = Secret(bytes(range(16))), "ab" * 32
HOSTS = ("192.168.1.20", "10.0.0.7", "172.16.0.1")
IPV6_HOSTS = ("fd00::20", "2001:db8::7")
TICKET = Ticket(SECRET, SECRET.binding(DIGEST), 20_000, HOSTS[:1])


@pytest.mark.parametrize("hosts", [*(HOSTS[:n] for n in range(4)), IPV6_HOSTS[:1], IPV6_HOSTS])
def test_a_ticket_is_one_word_and_every_slip_in_it_is_named(hosts):
    ticket = Ticket(SECRET, TICKET.binding, 20_000, hosts)
    text = ticket.text
    assert re.fullmatch(
        "mc2[a-z0-9]{79,104}" if ":" in "".join(hosts) else "mc1[a-z0-9]{53,72}", text
    )
    assert Ticket.parse(text) == ticket
    slips = {text[:at] for at in range(len(text))}
    for at in range(len(text)):
        slips |= {text[:at] + each + text[at + 1 :] for each in (*string.ascii_lowercase, *"0127é")}
        slips |= {text[:at] + text[at + 1 :], text[:at] + text[at : at + 2][::-1] + text[at + 2 :]}
    for slip in slips - {text}:
        with pytest.raises(InputError, match=r"typo|mistyped|cut off|no ticket") as raised:
            Ticket.parse(slip)
        assert text[5:15] not in str(raised.value)


def test_one_ipv4_address_keeps_a_ticket_in_the_first_format():
    assert TICKET.at([*IPV6_HOSTS, HOSTS[0]], 20_000) == TICKET
    assert TICKET.at([*IPV6_HOSTS, "fd00::3"], 20_000).hosts == IPV6_HOSTS


def test_a_ticket_survives_a_chat():
    text = TICKET.text
    for mangled in (text.upper(), f"`{text}`.", f" {text[:30]}\n{text[30:]}\u200b"):
        assert Ticket.parse(mangled) == TICKET


def test_a_ticket_binds_one_manifest():
    assert TICKET.binds(DIGEST)
    assert not TICKET.binds("ac" * 32)


def test_the_guide_s_example_is_what_the_code_derives():
    guide, login = (ROOT / "docs" / "tickets.md").read_text(), SECRET.broker_at("host", 1)
    for value in (
        TICKET.text,
        TICKET.at(IPV6_HOSTS[:1], 20_000).text,
        SECRET.key.hex(),
        SECRET.swarm,
        login.password,
        SECRET.channel(None),
    ):
        assert f"`{value}`" in guide


def places_at(host, members=()):
    with patch.object(network, "own_interfaces", lambda: [Interface("eth0", ip_interface(host))]):
        endpoints = Endpoints(network.Network(), 20_000, ["10.0.0.50"])
    endpoints.note_members({Address(h, ""): Hello.holding(0, hosts=(h,)) for h in members})
    return endpoints


def test_members_agree_on_their_turns_and_the_lost_machine_comes_last():
    members, lost = ["10.0.0.9", "10.0.0.10", "10.0.0.50", "10.0.0.2"], Endpoint("10.0.0.2", 20_000)
    assert [places_at(h, members).turn_of(h, lost) for h in members] == [0, 1, 2, 3]
    ranked = [endpoint.host for endpoint in places_at("10.0.0.9", members).ranked()]
    assert ranked == ["10.0.0.50", "10.0.0.2", "10.0.0.9", "10.0.0.10"]


def test_a_member_that_was_given_the_sharer_s_old_address_still_yields_to_the_sharer():
    endpoints = places_at("10.0.0.50")
    endpoints.add("10.0.0.60", 20_000, is_sharers=True)
    assert endpoints.before(20_000) == [Endpoint("10.0.0.60", 20_000)]


def test_others_cannot_name_just_any_place_or_any_number():
    endpoints = places_at("10.0.0.9", ["127.0.0.1", "0.0.0.0", "224.0.0.1", "999.1.1.1"])
    assert endpoints.ranked() == [Endpoint("10.0.0.50", 20_000)]
    for port in range(1, 1000):
        endpoints.add("10.0.0.3", port, is_sharers=True)
    assert len(endpoints.ranked()) <= 2 * MOST_ENDPOINTS
    assert not Endpoints(network.Network("127.0.0.1"), 20_000, ["10.0.0.50"]).ranked()
