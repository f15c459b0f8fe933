"""`agent`."""

import os
import re
from collections.abc import Awaitable, Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

from mergecast.agents import negotiate, repair
from mergecast.agents.disk.exclusions import Exclusions
from mergecast.agents.disk.store import Options
from mergecast.agents.disk.survey import survey
from mergecast.cli.exits import Exit, run_until_stopped
from mergecast.cli.keys import Encrypt, KeyFile, read_key
from mergecast.cli.login import Brokers, CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Fair, Json, Timeout, bit_rate, option, packet_numbers
from mergecast.cli.summary import show_agreement, show_problems, show_repair
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.manifests import read_manifest
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT
from mergecast.protocol.wording import counted

_Result = TypeVar("_Result")


def agent(
    broker: Brokers = [],  # noqa: B006
    swarm: Annotated[
        str | None, option("--swarm", "The name that its agents share.", "NAME")
    ] = None,
    id_: Annotated[
        str | None, option("--id", "This agent's name, unique in the swarm.", "ID")
    ] = None,
    has: Annotated[
        str | None, option("--has", "Only plan, for packets such as 1,3-7.", "LIST")
    ] = None,
    manifest: Annotated[
        str | None,
        option("--manifest", "Repair --dir by this manifest: a file, or its digest.", "M"),
    ] = None,
    folder: Annotated[Path | None, option("--dir", "The folder. It may be absent.", "DIR")] = None,
    dry_run: Annotated[bool, option("--dry-run", "Only show what would change.")] = False,
    no_backup: Annotated[bool, option("--no-backup", "Do not keep data that is replaced.")] = False,
    prune: Annotated[bool, option("--prune", "Move what is not listed into the backup.")] = False,
    exclude: Annotated[
        list[str],
        option(
            "--exclude", "Never prune or read these unlisted paths; as in .gitignore.", "PATTERN"
        ),
    ] = [],  # noqa: B006
    quick: Annotated[
        bool, option("--quick", "Trust files that look as they did when last verified.")
    ] = False,
    multicast: Annotated[
        str | None,
        option("--multicast", "Send data by UDP, such as 239.255.77.1:7701.", "GROUP:PORT"),
    ] = None,
    interface: Annotated[
        str | None, option("--interface", "Multicast from this address of ours.", "ADDRESS")
    ] = None,
    rate: Annotated[
        str | None, option("--rate", "A limit for all multicast senders, such as 90Mbit.", "RATE")
    ] = None,
    expect: Annotated[
        int | None, option("--expect", "Start when N agents are there, not after a lull.", "N")
    ] = None,
    stay: Annotated[bool, option("--stay", "When done, remain to serve later arrivals.")] = False,
    cost: Annotated[float, option("--cost", "What a broadcast costs this agent.", "PRICE")] = 1,
    fair: Fair = False,
    timeout: Timeout = DEFAULT_TIMEOUT,
    peer_timeout: Annotated[
        float, option("--peer-timeout", "Go on without a peer that is silent for this long.", "S")
    ] = DEFAULT_PEER_TIMEOUT,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    key_file: KeyFile = None,
    encrypt: Encrypt = False,
    as_json: Json = False,
) -> None:
    """Run one agent: give --broker, --swarm and --id, then --manifest and --dir, or --has."""
    terminal = Terminal(as_json)
    if (has is None) == (manifest is None) or (manifest is None) != (folder is None):
        raise InputError("give either --manifest and --dir, or --has")
    if multicast and has is not None:
        raise InputError("--multicast carries data, so it needs --manifest and --dir")
    subject = None if manifest is None else read_manifest(manifest)
    if has is not None and (prune or exclude or quick):
        raise InputError("--prune, --exclude and --quick need --manifest and --dir")
    own_files = [manifest if isinstance(subject, Manifest) else None, key_file, ca_file]
    exclude = [*exclude, *_patterns_for(own_files, folder)]
    if dry_run:
        if not isinstance(subject, Manifest) or not folder:
            raise InputError("--dry-run joins no swarm, so it needs --manifest to be a file")
        options = Options(not no_backup, prune, quick, Exclusions(exclude))
        _show_survey(terminal, subject, folder, options)
        return
    for flag, value in (("--broker", broker or None), ("--swarm", swarm), ("--id", id_)):
        if value is None:
            raise InputError(f"{flag} is missing (see --help)")
    packets = packet_numbers(has or "")
    with Narrator(terminal) as narrator:
        shared: dict[str, Any] = {
            "broker": Login(user, password, ca_file).find(broker, terminal, timeout),
            "swarm": swarm,
            "id": id_,
            "expect": expect,
            "timeout": timeout,
            "peer_timeout": peer_timeout,
            "cost": cost,
            "fair": fair,
            "key": read_key(key_file, terminal),
            "encrypt": encrypt,
            "on_event": narrator,
        }
        if subject and folder:
            shared |= {"multicast": multicast, "interface": interface}
            shared["rate"] = None if rate is None else bit_rate(rate)
            shared |= {"prune": prune, "exclude": exclude, "quick": quick}
            run = partial(repair, manifest=subject, folder=folder, backup=not no_backup, **shared)
            result = _run(run, partial(show_repair, terminal), stay=stay)
            if result.problems:
                raise typer.Exit(Exit.FAILED)
            raise typer.Exit(Exit.DONE if result.complete else Exit.INCOMPLETE)
        _run(
            partial(negotiate, has=packets, **shared), partial(show_agreement, terminal), stay=stay
        )


def _run(
    run: Callable[..., Awaitable[_Result]], show: Callable[[_Result], None], *, stay: bool
) -> _Result:
    """Show the first result, since output is one summary or JSON object, and return the last."""
    results: list[_Result] = []

    def on_result(result: _Result) -> None:
        if not results:
            show(result)
        results[:] = [result]

    try:
        on_result(run_until_stopped(run(stay=on_result if stay else None)))
    except typer.Exit:  # being stopped is how staying ends
        if not results:
            raise
    return results[0]


def _patterns_for(files: Sequence[str | Path | None], folder: Path | None) -> Iterator[str]:
    """The files that this command line names may lie in the folder, and are not for pruning."""
    for file in map(Path, filter(None, files)):
        for path in (os.path.realpath(file), Path(os.path.realpath(file.parent), file.name)):
            if folder and Path(path).is_relative_to(top := os.path.realpath(folder)):
                yield "/" + re.sub(r"[][*?\\ ]", r"\\\g<0>", os.path.relpath(path, top))


def _show_survey(terminal: Terminal, manifest: Manifest, folder: Path, options: Options) -> None:
    changes, missing, pieces, problems = survey(manifest, folder, options)
    if problems and manifest.version == 1:
        problems.refuse_if_in_the_way()
    causes = problems.causes if problems else {}
    if not terminal.as_json:
        for change in changes:
            terminal.say(f"would {change.action:<9}{change.path}")
        summary = f"{missing:,} of {counted(pieces, 'piece')} missing; nothing was changed"
        terminal.say(summary, "bold")
    fields = {
        "complete": not changes and not causes,
        "pieces_missing": missing,
        "changes": [change._asdict() for change in changes],
    }
    if causes:
        show_problems(terminal, causes, {**fields, "problems": causes})
        raise typer.Exit(Exit.FAILED)
    if terminal.as_json:
        terminal.result(fields)
