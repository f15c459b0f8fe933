"""`swarm`."""

from pathlib import Path

from mergecast.agents import negotiate_locally
from mergecast.cli.exits import run_until_stopped
from mergecast.cli.login import CaFile, Login, Password, User
from mergecast.cli.narration import Narrator
from mergecast.cli.options import (
    Costs,
    Fair,
    InstanceFile,
    Json,
    OwnBroker,
    OwnSwarmName,
    Processes,
    Report,
    Timeout,
    merged_costs,
)
from mergecast.cli.reading import (
    Encoding,
    Format,
    Header,
    IgnoreColumn,
    LabelColumn,
    Labels,
    Transpose,
)
from mergecast.cli.reporting import check_report_path, write_report
from mergecast.cli.summary import show_agreement
from mergecast.cli.terminal import Terminal
from mergecast.file_readers.hints import Hints
from mergecast.file_readers.instances import read_problem
from mergecast.protocol.interface.settings import DEFAULT_TIMEOUT


def swarm(
    file: InstanceFile,
    broker: OwnBroker = None,
    name: OwnSwarmName = None,
    processes: Processes = False,
    cost: Costs = None,
    fair: Fair = False,
    report: Report = None,
    timeout: Timeout = DEFAULT_TIMEOUT,
    user: User = None,
    password: Password = None,
    ca_file: CaFile = None,
    format_: Format = None,
    header: Header = None,
    labels: Labels = None,
    transpose: Transpose = False,
    encoding: Encoding = None,
    ignore_column: IgnoreColumn = None,
    label_column: LabelColumn = None,
    as_json: Json = False,
) -> None:
    """Run one agent for each client of an instance, and let them negotiate the plan."""
    terminal = Terminal(as_json)
    check_report_path(report, file)
    hints = Hints(format_, header, labels, transpose, encoding, ignore_column or (), label_column)
    instance, file_costs = read_problem(file, hints, terminal.note)
    costs = merged_costs(instance.clients, file_costs, cost)
    brokers = Login(user, password, ca_file).find([broker], terminal, timeout) if broker else None
    agreement = run_until_stopped(
        negotiate_locally(
            instance,
            costs=costs,
            fair=fair,
            broker=brokers,
            swarm=name,
            processes=processes,
            timeout=timeout,
            on_event=Narrator(terminal, instance.clients),
        )
    )
    notes = [f"Negotiated by a swarm in {agreement.control_messages:,} publishes."]
    write_report(report, instance, agreement.plan, Path(file).name, notes)
    show_agreement(terminal, agreement)
