"""The ticket's format, and the order in which members meet."""

import re
import string

import pytest

from mergecast.agents.network import Network
from mergecast.agents.sharing.places import MOST_PLACES, Place, Places
from mergecast.agents.sharing.ticket import Secret, Ticket
from mergecast.protocol import InputError
from mergecast.protocol.messages.models import Hello
from mergecast.protocol.messages.topics import Address
from support.programs import ROOT

SECRET, DIGEST = Secret(bytes(range(16))), "ab" * 32
HOSTS = ("192.168.1.20", "10.0.0.7", "172.16.0.1")
TICKET = Ticket(SECRET, SECRET.binding(DIGEST), 20_000, HOSTS[:1])


@pytest.mark.parametrize("count", range(4))
def test_a_ticket_is_one_word_and_every_slip_in_it_is_named(count):
    ticket = Ticket(SECRET, TICKET.binding, 20_000, HOSTS[:count])
    text = ticket.text
    assert re.fullmatch("[a-z0-9]{56,75}", text)
    assert Ticket.parse(text) == ticket
    slips = {text[:at] for at in range(len(text))}
    for at in range(len(text)):
        slips |= {text[:at] + each + text[at + 1 :] for each in (*string.ascii_lowercase, *"0127é")}
        slips |= {text[:at] + text[at + 1 :], text[:at] + text[at : at + 2][::-1] + text[at + 2 :]}
    for slip in slips - {text}:
        with pytest.raises(InputError, match=r"typo|mistyped|cut off|no ticket") as raised:
            Ticket.parse(slip)
        assert text[5:15] not in str(raised.value)


def test_a_ticket_survives_a_chat():
    text = TICKET.text
    for mangled in (text.upper(), f"`{text}`.", f" {text[:30]}\n{text[30:]}\u200b"):
        assert Ticket.parse(mangled) == TICKET


def test_a_ticket_binds_one_manifest():
    assert TICKET.binds(DIGEST)
    assert not TICKET.binds("ac" * 32)


def test_the_guide_s_example_is_what_the_code_derives():
    guide, login = (ROOT / "docs" / "sharing.md").read_text(), SECRET.broker_at("host", 1)
    for value in (
        TICKET.text,
        SECRET.key.hex(),
        SECRET.swarm,
        login.password,
        SECRET.channel(None),
    ):
        assert f"`{value}`" in guide


def places_at(host, members=()):
    places = Places(Network((host,), "0.0.0.0"), 20_000, ["10.0.0.50"])
    places.note_members({Address(h, ""): Hello.holding(0, hosts=(h,)) for h in members})
    return places


def test_members_agree_on_their_turns_and_the_lost_machine_comes_last():
    members, lost = ["10.0.0.9", "10.0.0.10", "10.0.0.50", "10.0.0.2"], Place("10.0.0.2", 20_000)
    assert [places_at(h, members).turn_of(h, lost) for h in members] == [0, 1, 2, 3]
    ranked = [place.host for place in places_at("10.0.0.9", members).ranked()]
    assert ranked == ["10.0.0.50", "10.0.0.2", "10.0.0.9", "10.0.0.10"]


def test_others_cannot_name_just_any_place_or_any_number():
    places = places_at("10.0.0.9", ["127.0.0.1", "0.0.0.0", "224.0.0.1", "999.1.1.1"])
    assert places.ranked() == [Place("10.0.0.50", 20_000)]
    for port in range(1, 1000):
        places.add("10.0.0.3", port, is_sharers=True)
    assert len(places.ranked()) <= 2 * MOST_PLACES
    assert not Places(Network(("127.0.0.1",), "127.0.0.1"), 20_000, ["10.0.0.50"]).ranked()
