import asyncio
import re
import shlex
import sys
from pathlib import Path
from xml.etree import ElementTree

import pytest

from mergecast.conformance.cases.catalog import CASES
from mergecast.conformance.harness import Setup
from mergecast.conformance.rules import RULES
from mergecast.conformance.runner import run_cases
from support import generated
from support.programs import MERGECAST, ROOT

SPECIFICATION = (ROOT / "docs" / "protocol.md").read_text()
OVER_MQTT = [case.id for case in CASES if not case.id.startswith(("multicast.", "versions."))]
BY_DEFAULT = sum("encrypt" not in name for name in OVER_MQTT)

# A fault, the case that must catch it, and the rule that the case must name.
FAULTS = [
    ("no_will", "transport.will", "T3"),
    ("retains_everything", "paper.figure-1.seat-1", "T2"),
    ("never_says_goodbye", "paper.appendix.seat-2", "T4"),
    ("chokes_on_unknown_fields", "message.unknown-fields", "M4"),
    ("reads_any_version", "message.unknown-version", "M5"),
    ("believes_repeats", "message.old-hello", "M6"),
    ("sorts_ids_as_text", "plan.seat-order", "V3"),
    ("trusts_every_move", "reject.rates", "A1"),
    ("swaps_its_rates", "paper.appendix.seat-1", "N4"),
    ("never_raises_alpha", "plan.alpha-rises", "N7"),
    ("finds_no_candidate", "search.minimal-set", "N8"),
    ("commits_at_once", "commit.waits-for-all", "A5"),
    ("shifts_its_seed", "repair.sender", "D4"),
    ("keeps_its_first_seed", "repair.later-seed", "D3"),
    ("has_no_window", "repair.window", "D5"),
    ("asks_for_no_top_ups", "repair.corrupt-frames", "D7"),
    ("pads_its_top_ups", "repair.serves-top-ups", "D8"),
    ("leaves_latecomers_behind", "repair.late-agent", "D10"),
    ("trusts_any_manifest", "repair.fetches-manifest", "D12"),
    ("tags_without_the_topic", "key.negotiation", "K1"),
    ("takes_what_has_no_tag", "repair.with-key", "K2"),
    ("checks_no_tags", "key.outsider", "K2"),
    ("believes_withdrawals", "key.forged-withdrawal", "K3"),
    ("says_no_bye", "key.negotiation", "K4"),
    ("has_one_salt", "encryption.negotiation", "E1"),
    ("sends_frames_in_the_clear", "repair.encrypted", "E1"),
    ("never_counts", "encryption.negotiation", "E2"),
    ("counts_afresh_on_each_connection", "encryption.reconnects", "E2"),
    ("takes_what_has_no_tag", "encryption.outsider", "E3"),
    ("checks_no_gcm_tag", "repair.encrypted", "E3"),
    ("repeats_only_its_hello", "liveness.answers", "L1"),
    ("drops_peers_quietly", "liveness.silent-member", "L3"),
    ("gives_no_receipts", "repair.chunks.received", "R3"),
    ("waits_for_no_receipt", "repair.chunks.sent", "R4"),
    ("leaves_zeros_wrong", "repair.manifest-2.listener", "F3"),
    ("makes_no_links", "repair.manifest-2.listener", "F4"),
    ("follows_links", "repair.manifest-2.links-in-the-way", "F5"),
    ("serves_older_agents", "repair.manifest-2.older-agent", "F7"),
    ("announces_whole_prices", "preference.cheapest", "P1"),
    ("ignores_preferences", "preference.cheapest", "P2"),
    ("ignores_preferences", "preference.fairest", "P2"),
    ("ignores_preferences", "preference.both", "P2"),
    ("is_sparse_on_its_own", "repair.sparse.member-without", "S1"),
    ("negotiates_each_generation", "repair.sparse.xors", "S2"),
    ("joins_the_runs", "repair.sparse.two-runs", "S2"),
    ("splits_no_packet", "repair.sparse.split-packets", "S3"),
    ("xors_split_packets", "repair.sparse.split-packets", "S3"),
    ("splits_by_the_first_seed", "repair.sparse.later-seed", "S3"),
    ("forgets_left_overs", "repair.sparse.left-overs", "S3"),
    ("never_falls_back", "repair.sparse.dense-fallback", "S3"),
    ("decodes_only_xors", "repair.sparse.split-packets", "S4"),
    ("serves_only_256_columns", "repair.sparse.serves-top-ups", "S4"),
    ("asks_for_no_top_ups", "repair.sparse.corrupt-sender", "D7"),
    ("shows_its_packets_while_pulling", "repair.direct.pulls", "X1"),
    ("shows_no_progress", "repair.direct.pulls", "X1"),
    ("leaves_pullers_behind", "repair.direct.waits", "X2"),
    ("never_stops_pulling", "repair.direct.last-resort", "X3"),
    ("links_without_the_key", "repair.direct.with-key", "X4"),
    ("serves_strangers", "repair.direct.strangers", "X5"),
    ("takes_records_of_any_length", "repair.direct.bad-records", "X5"),
    ("chokes_on_unknown_records", "repair.direct.unknown-records", "X6"),
    ("tells_of_no_gains", "repair.direct.passes-on", "X7"),
    ("pads_its_pieces", "repair.direct.serves", "X8"),
    ("asks_for_all_at_once", "repair.direct.pulls", "X9"),
    ("forgives_wrong_pieces", "repair.direct.wrong-piece", "X10"),
    ("lists_nobody_as_unreached", "repair.direct.unreached", "X11"),
    ("never_calls_back", "repair.direct.calls-back", "X12"),
    ("announces_no_port", "repair.direct.serves", "C4"),
    ("misreports_its_plan", "paper.figure-1.seat-1", "C1"),
    ("always_claims_to_be_complete", "repair.pieces-nowhere", "C3"),
]
MULTICAST_FAULTS = [
    ("spoils_repair_symbols", "multicast.sends", "U3"),
    ("numbers_no_trains", "multicast.trains", "X13"),
    ("numbers_no_trains", "multicast.visitor", "Y1"),
    ("sends_no_hint", "multicast.encrypted.sends", "E4"),
    ("trusts_datagrams", "multicast.encrypted.receives", "E5"),
]
# The first four show only as a wait in vain, during which the others run.
GROUP_FAULTS = [
    ("seats_no_keeper", "repair.groups.last-keeper", "G1"),
    ("leaves_out_exits", "repair.groups.exits", "G2"),
    ("counts_no_exits", "repair.groups.dropped", "G8"),
    ("hears_no_reports", "repair.groups.takes-reports", "G10"),
    ("trusts_any_keeper", "repair.groups.dead-keeper", "G3"),
    ("heeds_no_hold", "repair.groups.held-view", "G4"),
    ("heeds_no_hold", "repair.groups.held-pulls", "G4"),
    ("lets_all_speak", "repair.groups.silent-member", "G5"),
    ("never_goes_on", "repair.groups.listener-goes-on", "G6"),
    ("drops_the_stranded", "repair.groups.unheard", "G7"),
    ("enters_every_view", "repair.groups.closed-view", "G9"),
    ("never_reports", "repair.groups.silent-member", "G11"),
    ("shuns_changed_folders", "repair.groups.changed", "G12"),
]
CHANGE_FAULTS = [
    ("unpacks_without_a_bound", "repair.zstd.pulls", "Z2"),
    ("unpacks_no_rows", "repair.zstd.takes-rows", "Z3"),
    ("finds_no_shifts", "repair.anchors.shifted", "H2"),
    ("heeds_no_skips", "repair.skips.sender", "W2"),
    ("compresses_for_any_puller", "repair.zstd.puller-without", "Z1"),
    ("compresses_in_any_view", "repair.zstd.member-without", "Z1"),
    ("cuts_longer_segments", "repair.manifest-diff.serves", "I1"),
    ("asks_anybody_for_forms", "repair.manifest-diff.holder-without", "I2"),
    ("drops_anchors", "repair.anchors.passed-on", "H1"),
    ("skips_what_it_holds", "repair.skips.listener", "W1"),
]
FOLLOWER_FAULTS = [
    ("answers_nobody", "versions.forged-head", "B2"),
    ("never_helps", "versions.serves", "B6"),
    ("heeds_any_recall", "versions.recall", "B7"),
    ("is_never_new", "versions.forged-head", "B1"),
    ("takes_any_head", "versions.forged-head", "B3"),
    ("forgets_its_head", "versions.replayed-head", "B4"),
    ("withdraws_nothing", "versions.applies", "B5"),
    ("keeps_the_last_entry", "versions.register", "B8"),
    ("takes_any_voucher", "versions.voucher", "B9"),
]
LATER_FEATURES = tuple(
    f"repair.{name}." for name in ("groups", "zstd", "manifest-diff", "anchors", "skips")
)


def script(name, *arguments):
    return shlex.join([sys.executable, str(Path(__file__).with_name(name)), *arguments])


def failures(result):
    return [case for case in result.json["cases"] if case["verdict"] != "pass"]


def broken_rules(result):
    return [(case["id"], case["rule"], case["observed"]) for case in failures(result)]


def test_every_must_has_an_id_and_a_case():
    blocks = re.split(r"\n(?=- )|\n\n", SPECIFICATION)
    ids = [re.match(r"- \*\*\[(\w+)\]", block) for block in blocks if "MUST" in block]
    assert all(ids), "a MUST stands outside a numbered rule"
    assert sorted(match[1] for match in ids) == sorted(RULES)
    assert {rule for case in CASES for rule in case.rules} == set(RULES)
    assert len({case.id for case in CASES}) == len(CASES) >= 30


def test_schemas_and_transcript_are_fresh():
    documents = dict(generated.documents())
    stale = [path.name for path, text in documents.items() if path.read_text() != text]
    assert not stale, "run `make docs`"
    assert set((ROOT / "docs" / "schemas").iterdir()) <= documents.keys()


@pytest.mark.timeout(400)
def test_our_agent_conforms(cli):
    result = cli("conformance", "--encrypt", "--json", "--timeout", 40)
    assert (broken_rules(result), len(result.json["cases"]), result.code) == ([], len(OVER_MQTT), 0)


def test_our_agent_conforms_on_multicast(bridged_hosts, launch):
    with bridged_hosts(1) as (host,):
        options = ["--multicast", "239.255.77.1:7701", "--case", "multicast.*", "--timeout", 60]
        result = launch(
            "conformance", *options, "--encrypt", "--json", command=host.command(*MERGECAST)
        ).result()
    assert len(result["cases"]) == sum(case.id.startswith("multicast.") for case in CASES) > 0


def test_the_second_agent_conforms_on_mosquitto(cli, mosquitto):
    command = script("second_agent.py")
    result = cli(
        "conformance", "--agent-cmd", command, "--broker", mosquitto, "--encrypt", "--json"
    )
    not_passed = {case["id"]: case.get("observed", case["verdict"]) for case in failures(result)}
    assert not_passed == {id_: "skip" for id_ in OVER_MQTT if id_.startswith(LATER_FEATURES)}
    assert result.code == 0


def test_a_program_without_a_feature_is_spared_its_cases(cli, mosquitto):
    options = ["--case", "repair.manifest-2.*", "--case", "repair.sparse.*"]
    options += ["--broker", mosquitto, "--json"]
    result = cli("conformance", "--agent-cmd", script("second_agent.py", "--features"), *options)
    assert (result.code, {case["verdict"] for case in result.json["cases"]}) == (0, {"skip"})


@pytest.mark.parametrize(
    "program", [("second_agent.py", "--features"), ("faulty_agents.py", "knows_no_via")]
)
def test_a_program_without_direct_pulls_is_spared_even_if_it_refuses_their_option(
    cli, mosquitto, program
):
    options = ["--case", "repair.direct.pulls", "--broker", mosquitto, "--json"]
    result = cli("conformance", "--agent-cmd", script(*program), *options)
    assert (result.code, [case["verdict"] for case in result.json["cases"]]) == (0, ["skip"])


@pytest.mark.parametrize(("fault", "case", "rule"), FAULTS)
def test_each_fault_is_caught_by_its_case(cli, mosquitto, fault, case, rule):
    command = script("faulty_agents.py", fault)
    options = ["--case", case, "--broker", mosquitto, "--timeout", 4, "--encrypt", "--json"]
    result = cli("conformance", "--agent-cmd", command, *options)
    (failure,) = failures(result)
    assert (result.code, failure["id"], failure["rule"]) == (1, case, rule), failure
    assert RULES[rule] in result.err
    assert any(entry["from"] == "subject" for entry in failure["wire"])


@pytest.mark.parametrize(("fault", "case", "rule"), MULTICAST_FAULTS)
def test_each_multicast_fault_is_caught_by_its_case(bridged_hosts, launch, fault, case, rule):
    timeout = 8 if "encrypted" in case else 30  # Those faults show only as a wait in vain.
    options = ["--multicast", "239.255.77.1:7701", "--case", case, "--timeout", timeout, "--json"]
    options += ["--encrypt", "--agent-cmd", script("faulty_multicast.py", fault)]
    with bridged_hosts(1) as (host,):
        result = launch("conformance", *options, command=host.command(*MERGECAST)).result(code=1)
    assert [(found["id"], found["rule"]) for found in result["cases"]] == [(case, rule)]


@pytest.mark.parametrize(
    ("program", "faults"),
    [
        ("faulty_groups.py", GROUP_FAULTS),
        ("faulty_changes.py", CHANGE_FAULTS),
        ("faulty_followers.py", FOLLOWER_FAULTS),
    ],
)
async def test_each_fault_in_a_later_feature_is_caught_by_its_case(embedded, program, faults):
    """They run side by side, as most of their time is spent waiting."""
    cases, slots = {case.id: case for case in CASES}, asyncio.Semaphore(4)

    async def blamed(fault, case):
        command = shlex.split(script(program, fault))
        setup = Setup(command, embedded, timeout=8, follower=command)
        async with slots:
            (verdict,) = await run_cases([cases[case]], setup, 1, lambda _: None)
        assert "Traceback" not in verdict.stderr
        return fault, case, verdict.broken and verdict.broken.rule

    assert await asyncio.gather(*(blamed(*each[:2]) for each in faults)) == faults


def test_our_follower_passes(cli, mosquitto):
    result = cli(
        "conformance", "--versions", "--case", "versions.*", "--broker", mosquitto, "--json"
    )
    assert (failures(result), len(result.json["cases"])) == ([], 7)


def test_every_family_of_rules_has_a_fault():
    faults = FAULTS + MULTICAST_FAULTS + GROUP_FAULTS + CHANGE_FAULTS + FOLLOWER_FAULTS
    assert {rule for *_, rule in GROUP_FAULTS} == {rule for rule in RULES if rule[0] == "G"}
    assert {rule[0] for *_, rule in faults} == {rule[0] for rule in RULES}


def test_a_program_that_does_nothing_fails_every_case(cli, mosquitto, tmp_path):
    report = tmp_path / "report.xml"
    result = cli("conformance", "--agent-cmd", "true", "--broker", mosquitto, "--junit", report)
    assert result.code == 1
    assert len(ElementTree.parse(report).findall("testcase/failure")) == BY_DEFAULT


@pytest.mark.parametrize("options", [["--agent-cmd", "no-such-program"], ["--case", "nothing"]])
def test_bad_options(cli, options):
    assert cli("conformance", *options).code == 2
