"""The other tests here mean nothing unless the two sides are what they claim to be."""

import json
import re
import tomllib
from pathlib import Path

from support.programs import ROOT
from support.release import TODAY

WHAT_IS_LOADED = """
import importlib.metadata, json, runpy, sys
sys.argv[1:] = ["--version"]
try:
    runpy.run_module("mergecast.cli", run_name="__main__")
except SystemExit:
    ours = [module for name, module in sys.modules.items() if name.startswith("mergecast.")]
    versions = {each.name: each.version for each in importlib.metadata.distributions()}
    print(json.dumps([[module.__file__ for module in ours], versions]))
"""


def loaded_by(install, launch, **options):
    output = launch("-c", WHAT_IS_LOADED, command=install.python, **options).finish().stdout
    files, versions = json.loads(output.splitlines()[-1])
    assert files
    return [Path(file) for file in files], versions


def normal(name):
    return re.sub(r"[-_.]+", "-", name).lower()


def test_the_release_runs_its_own_commit_with_its_own_pins(release, launch, tmp_path):
    decoy = tmp_path / "mergecast" / "__init__.py"
    decoy.parent.mkdir()
    decoy.write_text("raise RuntimeError('this is not the release')")
    files, versions = loaded_by(release, launch, cwd=tmp_path, env={"PYTHONPATH": str(tmp_path)})
    (package,) = release.home.glob("env/lib/*/site-packages/mergecast")
    assert all(file.is_relative_to(package) for file in files)

    with release.archive() as tar:
        committed = {each.name: tar.extractfile(each).read() for each in tar if each.isfile()}
    installed = {
        str(path.relative_to(package)): path.read_bytes() for path in package.rglob("*.py")
    }
    listed = tomllib.loads(committed["pyproject.toml"].decode())["tool"]["setuptools"]["packages"]
    packages = {name.split(".")[1] for name in listed}
    assert packages >= {"agents", "broker", "cli", "protocol"}
    assert installed == {
        name: content
        for name, content in committed.items()
        if name.endswith(".py") and name.split("/")[0] in packages
    }

    pins = re.findall(r"^([\w.-]+)==(\S+)", committed["constraints.txt"].decode(), re.MULTILINE)
    used = {(normal(name), version) for name, version in versions.items() if name != "mergecast"}
    assert used <= {(normal(name), version) for name, version in pins}


def test_today_runs_this_checkout(launch):
    files, _ = loaded_by(TODAY, launch)
    assert all(file.is_relative_to(ROOT) for file in files)
    assert not any(file.is_relative_to(ROOT / "build") for file in files)
