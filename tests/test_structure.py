"""The layout's rules: what may import what, and what the wheel holds."""

import ast
import tomllib
from collections import Counter

import pytest

from support.programs import ROOT

MAY_IMPORT = {
    "protocol": {"protocol"},
    "broker": {"broker"},
    "agents": {"agents", "protocol", "broker"},
    "html_report": {"html_report", "protocol"},
    "live_page": {"live_page", "html_report", "protocol"},
    "file_readers": {"file_readers", "agents", "protocol"},
    "conformance": {"conformance", "agents", "protocol", "broker"},
    "cli": {
        *("cli", "conformance", "file_readers", "html_report", "live_page"),
        *("agents", "protocol", "broker"),
    },
}
FLOORS = [
    {"bitmaps", "errors", "lazy", "limits", "names", "wording"},
    {"coding"},
    {"folders", "planning"},
    {"messages", "schemes"},
    {"interface"},
    {"carrying"},
    {"multicast"},
    {"membership", "negotiation", "transfer", "versions"},
    {"observing", "pulling"},
    {"session"},
]
INPUT_AND_OUTPUT = {
    *("asyncio", "socket", "ssl", "os", "sys", "io", "pathlib", "subprocess", "threading"),
    *("time", "datetime", "secrets", "logging", "aiomqtt", "amqtt"),
}


def imports_under(folder):
    for path in (ROOT / folder).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name.split(".")) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                yield from ((path, [*node.module.split("."), alias.name]) for alias in node.names)


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_layers_import_only_downwards(folder):
    ours = {name[1] for _, name in imports_under(folder) if name[0] == "mergecast"}
    assert ours <= MAY_IMPORT[folder]


def test_the_protocol_s_sub_packages_import_only_from_lower_floors():
    floor_of = {name: number for number, names in enumerate(FLOORS) for name in names}
    wrong = set()
    for path, name in imports_under("protocol"):
        importer, *inside = path.relative_to(ROOT / "protocol").parts
        is_from_elsewhere = inside and name[0] == "mergecast" and name[2] != importer
        if is_from_elsewhere and floor_of[name[2]] >= floor_of[importer]:
            wrong.add((str(path.relative_to(ROOT)), name[2]))
    assert not wrong


def test_the_disk_s_parts_import_only_from_lower_floors():
    floors = ["fs", "lifecycle", "tree", "problems", "scan", "options", "backup", "repair"]
    floors += ["subset", "store", "versions"]
    for path, name in imports_under("agents/disk"):
        importer = path.relative_to(ROOT / "agents/disk").parts[0].removesuffix(".py")
        if name[:3] == ["mergecast", "agents", "disk"]:
            assert floors.index(name[3]) <= floors.index(importer), path


def test_only_one_part_of_the_disk_calls_the_system_and_one_knows_the_versions():
    imports = list(imports_under("agents/disk"))
    callers = (
        path for path, name in imports if name[0] in ("os", "fcntl") and name[-1] != "PathLike"
    )
    assert {path.parent.name for path in callers} == {"fs"}
    assert {
        path.name for path, name in imports if name[-1].endswith("V2") and not name[-1].isupper()
    } == {"tree.py"}


def test_the_protocol_imports_nothing_that_does_io():
    assert not {name[0] for _, name in imports_under("protocol")} & INPUT_AND_OUTPUT


def test_the_suite_reaches_the_product_s_data_code_through_one_module():
    data_code = {"Manifest", "bitmaps", "carrying", "coding", "folders", "multicast", "transfer"}
    data_code |= {"datagrams", "digests", "frames", "handshake", "records", "seal"}
    users = {
        path.name
        for path, name in imports_under("conformance")
        if name[:2] == ["mergecast", "protocol"] and data_code & set(name[2:])
    }
    assert users == {"reference.py"}


def test_no_two_classes_have_one_name():
    paths = (path for folder in MAY_IMPORT for path in (ROOT / folder).rglob("*.py"))
    nodes = (node for path in paths for node in ast.parse(path.read_text()).body)
    names = Counter(node.name for node in nodes if isinstance(node, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_only_the_connection_uses_aiomqtt():
    users = {p.name for f in MAY_IMPORT for p, name in imports_under(f) if name[0] == "aiomqtt"}
    assert users == {"connection.py"}


def test_every_sub_package_is_listed_for_the_wheel():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {
        ".".join(("mergecast", *path.parent.relative_to(ROOT).parts))
        for folder in MAY_IMPORT
        for path in (ROOT / folder).rglob("*.py")
    }
    assert set(listed) == found
