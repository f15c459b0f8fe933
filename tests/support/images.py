"""A base image that needs no image registry.

This imports only the standard library, so that CI can make the system while pip is still at work.
"""

import hashlib
import json
import os
import shutil
import sys
import tomllib
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from support.engine import UnavailableError, docker, run, succeeds

ROOT = Path(__file__).parents[2]
SUITE = "bookworm"
BOOTSTRAP = ["--variant=minbase", "--include=python3,python3-venv", SUITE]
BROKER_PACKAGES = ["mosquitto", "mosquitto-clients"]
LABEL = "mergecast-test-stand-in"


def system_image():
    return _cached("mergecast-test-system", [BOOTSTRAP, BROKER_PACKAGES], _make_system)


def base_image():
    """Debian with Python, from which pip and apt can install what the Dockerfile asks for."""
    system = system_image()
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = project["project"]["dependencies"] + project["build-system"]["requires"]
    return _cached(
        "mergecast-test-base",
        [system, needs, LABEL, (ROOT / "constraints.txt").read_text()],
        lambda tag, scratch: _add_wheels(tag, scratch, system, needs),
    )


@contextmanager
def standing_in_for(name):
    """The base image goes by this name for a while, unless the user has an image that does."""
    if not _is_the_users(name):
        docker("tag", base_image(), name)
    try:
        yield
    finally:
        if not _is_the_users(name):  # they may have pulled one meanwhile
            succeeds("docker", "rmi", "--no-prune", name)


def _is_the_users(name):
    """The label tells it from a stand-in that a killed run left behind."""
    if not docker("images", "--quiet", name):
        return False
    (image,) = json.loads(docker("image", "inspect", name))
    return LABEL not in (image["Config"].get("Labels") or {})


def _cached(name, recipe, make):
    tag = f"{name}:{hashlib.sha256(repr(recipe).encode()).hexdigest()[:12]}"
    if not succeeds("docker", "image", "inspect", tag):
        with TemporaryDirectory() as scratch:
            make(tag, Path(scratch))
    return tag


def _make_system(tag, scratch):
    if not shutil.which("debootstrap") or os.geteuid() != 0:
        raise UnavailableError("making the base image needs debootstrap, run as root")
    root = scratch / "root"
    # The tree is thrown away, so dpkg need not wait for the disk.
    run("debootstrap", *BOOTSTRAP, root, env={**os.environ, "DPKG_FORCE": "unsafe-io"})
    _add_apt_repository(root)
    # Every build step compares whole trees on some storage drivers, so a small one pays.
    unused = ["var/cache/apt", "var/lib/apt/lists", "usr/share/doc", "usr/share/locale"]
    excluded = [f"--exclude=./{folder}/*" for folder in [*unused, "usr/share/zoneinfo", "dev"]]
    run("tar", "--create", "--file", scratch / "root.tar", "--directory", root, *excluded, ".")
    path = "ENV PATH=/usr/local/bin:/usr/sbin:/usr/bin:/sbin:/bin"
    docker("import", "--change", path, scratch / "root.tar", tag)


def _add_apt_repository(root):
    """The broker's packages are left uninstalled, so that the Dockerfile's own step is tested."""
    debs, sources = root / "opt/debs", root / "etc/apt/sources.list"
    (debs / "partial").mkdir(parents=True)
    settings = {
        "Dir::State": root / "var/lib/apt",
        "Dir::State::status": root / "var/lib/dpkg/status",
        "Dir::Cache": root / "var/cache/apt",
        "Dir::Cache::archives": debs,
        "Dir::Etc::SourceList": sources,
        "Dir::Etc::SourceParts": root / "etc/apt/sources.list.d",
    }
    apt = ["apt-get", "--yes", *(f"--option={name}={value}" for name, value in settings.items())]
    run(*apt, "install", "--download-only", "--no-install-recommends", *BROKER_PACKAGES)
    with (debs / "Packages").open("w") as index:
        for deb in debs.glob("*.deb"):
            # apt would read the % of a version's epoch as an escape.
            deb = deb.rename(debs / deb.name.replace("%", "_"))
            index.write(run("dpkg-deb", "--field", deb).stdout)
            index.write(f"Filename: ./{deb.name}\nSize: {deb.stat().st_size}\n")
            index.write(f"SHA256: {hashlib.sha256(deb.read_bytes()).hexdigest()}\n\n")
    sources.write_text("deb [trusted=yes] file:/opt/debs ./\n")


def _add_wheels(tag, scratch, system, needs):
    download = [sys.executable, "-m", "pip", "download", "--dest", scratch / "wheels"]
    for_the_image = ["--python-version=3.11", "--only-binary=:all:"]
    run(*download, *for_the_image, "--constraint", ROOT / "constraints.txt", *needs)
    (scratch / "Dockerfile").write_text(
        f"FROM {system}\nCOPY wheels /opt/wheels\nENV PIP_NO_INDEX=1 PIP_FIND_LINKS=/opt/wheels\n"
    )
    docker("build", "--tag", tag, "--label", f"{LABEL}=1", scratch)


if __name__ == "__main__":
    system_image()
