"""`agent`."""

from functools import partial
from pathlib import Path
from typing import Annotated, Any

from mergecast.agents import Repair, negotiate, repair
from mergecast.agents.disk.fs import require_posix
from mergecast.agents.disk.options import Options
from mergecast.agents.disk.repair.dry_run import survey
from mergecast.agents.disk.scan.exclusions import Exclusions, Selection
from mergecast.cli.keys import Encrypt, KeyFile, read_key
from mergecast.cli.login import Brokers, CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import Fair, Json, SwarmName, Timeout, option
from mergecast.cli.repairing import (
    Advertise,
    DryRun,
    Exclude,
    NoBackup,
    Only,
    PeerTimeout,
    Port,
    Prune,
    Quick,
    Rate,
    Stay,
    ViaIfGiven,
    patterns_for,
    repair_and_show,
    run_and_show,
    show_survey,
)
from mergecast.cli.summary import show_agreement, show_repair
from mergecast.cli.terminal import Terminal
from mergecast.cli.ways import way_sentence
from mergecast.file_readers.manifests import read_manifest
from mergecast.protocol import InputError, Manifest
from mergecast.protocol.interface.settings import DEFAULT_PEER_TIMEOUT, DEFAULT_TIMEOUT
from mergecast.protocol.quantities import bit_rate, packet_numbers


def agent(
    broker: Brokers = [],  # noqa: B006
    swarm: SwarmName = None,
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
    dry_run: DryRun = False,
    no_backup: NoBackup = False,
    prune: Prune = False,
    exclude: Exclude = [],  # noqa: B006
    only: Only = [],  # noqa: B006
    follow_links: Annotated[
        bool, option("--follow-links", "Serve what the links point to, and change nothing.")
    ] = False,
    quick: Quick = False,
    multicast: Annotated[
        str | None,
        option("--multicast", "Send data by UDP, such as 239.255.77.1:7701.", "GROUP:PORT"),
    ] = None,
    interface: Annotated[
        str | None,
        option("--interface", "Multicast and serve from this address of ours.", "ADDRESS"),
    ] = None,
    port: Port = None,
    advertise: Advertise = None,
    rate: Rate = None,
    via: ViaIfGiven = None,
    expect: Annotated[
        int | None, option("--expect", "Start when N agents are there, not after a lull.", "N")
    ] = None,
    stay: Stay = False,
    cost: Annotated[float, option("--cost", "What a broadcast costs this agent.", "PRICE")] = 1,
    fair: Fair = False,
    timeout: Timeout = DEFAULT_TIMEOUT,
    peer_timeout: PeerTimeout = DEFAULT_PEER_TIMEOUT,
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
    if via not in (None, "broadcast") and has is not None:
        raise InputError("--via says how data travels, so it needs --manifest and --dir")
    if has is not None and (port is not None or advertise is not None):
        raise InputError("--port and --advertise are for data, so they need --manifest and --dir")
    if folder:
        require_posix()
    subject = None if manifest is None else read_manifest(manifest)
    if has is not None and (prune or exclude or quick):
        raise InputError("--prune, --exclude and --quick need --manifest and --dir")
    if has is not None and (only or follow_links):
        raise InputError("--only and --follow-links need --manifest and --dir")
    own_files = [manifest if isinstance(subject, Manifest) else None, key_file, ca_file]
    exclude = [*exclude, *patterns_for(own_files, folder)]
    if dry_run:
        options = Options(not no_backup, prune, quick, Exclusions(exclude), only=Selection.of(only))
        _dry_run(terminal, subject, folder, options, follow_links)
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
            shared |= {"port": port, "advertise": advertise}
            shared["via"] = "broadcast" if via is None else via
            shared["rate"] = bit_rate(rate)
            shared |= {"prune": prune, "exclude": exclude, "quick": quick}
            shared |= {"only": only, "follow_links": follow_links}
            run = partial(repair, manifest=subject, folder=folder, backup=not no_backup, **shared)
            show = partial(_show_result, terminal, via, multicast, bool(only))
            raise repair_and_show(run, show, stay=stay)
        run_and_show(
            partial(negotiate, has=packets, **shared), partial(show_agreement, terminal), stay=stay
        )


def _dry_run(
    terminal: Terminal,
    subject: Manifest | str | None,
    folder: Path | None,
    options: Options,
    follow_links: bool,
) -> None:
    if not isinstance(subject, Manifest) or not folder:
        raise InputError("--dry-run joins no swarm, so it needs --manifest to be a file")
    if follow_links:
        raise InputError("--follow-links changes nothing, so it needs no --dry-run")
    show_survey(terminal, survey(subject, folder, options), subject, options)


def _show_result(
    terminal: Terminal, via: str | None, multicast: str | None, is_a_part: bool, result: Repair
) -> None:
    """Without --via there was only one way for the data to go."""
    way = via and way_sentence(result, has_multicast=bool(multicast))
    show_repair(terminal, result, way, "chosen file" if is_a_part else "file")
