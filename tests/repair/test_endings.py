"""What an agent says when it has gone on without somebody."""

from mergecast.agents import Recovered
from mergecast.cli.summary import show_repair
from mergecast.cli.terminal import Terminal
from support.ordeals import Ordeal


async def repair_until_victim_dies(ordeal, launch, others):
    victim = launch(*ordeal.victim_arguments(), "--expect", len(others) + 1)
    ordeal.options["expect"] = len(others) + 1
    tasks = [ordeal.start(id_, Recovered, victim.process.kill) for id_ in others]
    return [await task for task in tasks]


async def test_a_member_that_was_lost_is_named(mosquitto, launch, tmp_path, capsys):
    results = await repair_until_victim_dies(Ordeal(tmp_path, [mosquitto]), launch, "ab")
    for result in results:
        assert result.complete
        assert (result.to_json()["lost_members"], result.holders_of_missing) == (("victim",), ())
    show_repair(Terminal(), results[0])
    assert "Went on without victim" in capsys.readouterr().out


async def test_pieces_whose_holder_was_lost_are_not_said_to_exist_nowhere(
    mosquitto, launch, tmp_path, capsys
):
    ordeal = Ordeal(tmp_path, [mosquitto])
    (tmp_path / "victim").rename(tmp_path / "unused")
    (tmp_path / "a").rename(tmp_path / "victim")
    (result,) = await repair_until_victim_dies(ordeal, launch, "b")
    assert (result.complete, result.holders_of_missing) == (False, ("victim",))
    show_repair(Terminal(), result)
    words = capsys.readouterr().out
    assert "Run this again with victim" in words
    assert "Nobody" not in words
