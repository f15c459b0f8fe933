"""docker-compose.yml on a real engine, with a base image that needs no image registry."""

import hashlib
import json
import os
import secrets
import shutil
import subprocess
import sys
import time
import tomllib
from pathlib import Path
from tempfile import TemporaryDirectory

from mergecast.agents import samples
from support.programs import ROOT, Program

SUITE = "bookworm"
BOOTSTRAP = ["--variant=minbase", "--include=python3,python3-venv", SUITE]
BROKER_PACKAGES = ["mosquitto", "mosquitto-clients"]


class UnavailableError(Exception):
    """This machine lacks something that the tests need."""


def run(*command, timeout=900, **options):
    command = [str(word) for word in command]
    done = subprocess.run(command, capture_output=True, text=True, timeout=timeout, **options)
    assert done.returncode == 0, f"{' '.join(command)}\n{done.stdout}{done.stderr}"
    return done


def docker(*arguments):
    return run("docker", *arguments).stdout


def succeeds(*command):
    try:
        return subprocess.run(command, capture_output=True, timeout=30).returncode == 0
    except (OSError, subprocess.TimeoutExpired):
        return False


def compose_command():
    if not succeeds("docker", "info"):
        raise UnavailableError("no Docker engine answers")
    for command in (["docker", "compose"], ["docker-compose"]):
        if succeeds(*command, "version"):
            return command
    raise UnavailableError("Docker Compose is not installed")


def base_image():
    """Debian with Python, from which pip and apt can install what the Dockerfile asks for."""
    system = _cached("mergecast-test-system", [BOOTSTRAP, BROKER_PACKAGES], _make_system)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    needs = project["project"]["dependencies"] + project["build-system"]["requires"]
    return _cached(
        "mergecast-test-base",
        [system, needs, (ROOT / "constraints.txt").read_text()],
        lambda tag, scratch: _add_wheels(tag, scratch, system, needs),
    )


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
    docker("build", "--tag", tag, scratch)


def wait_until(condition, describe, timeout):
    """Each look starts a `docker` process, so this polls more gently than `wait_for`."""
    deadline = time.monotonic() + timeout
    while not condition():
        assert time.monotonic() < deadline, f"timed out waiting for {describe()}"
        time.sleep(0.5)


class Container:
    """Output and exit code are those of its latest start."""

    def __init__(self, details):
        self.id, self.name = details["Id"], details["Name"].lstrip("/")
        self.number = int(details["Config"]["Labels"]["com.docker.compose.container-number"])

    def inspect(self):
        return json.loads(docker("inspect", self.id))[0]

    @property
    def state(self):
        return self.inspect()["State"]

    def _logs(self):
        return run("docker", "logs", "--since", self.state["StartedAt"], self.id)

    def logs(self):
        streams = self._logs()
        return streams.stderr + streams.stdout

    def wait_for_log(self, text, times=1, timeout=90):
        def has_appeared():
            ended, logs = self.state["Status"] == "exited", self.logs()
            assert logs.count(text) >= times or not ended, f"ended without {text!r}:\n{logs}"
            return logs.count(text) >= times

        wait_until(has_appeared, lambda: f"{text!r} from {self.name}:\n{self.logs()}", timeout)

    def exit_code(self, timeout=90):
        wait_until(
            lambda: self.state["Status"] == "exited",
            lambda: f"{self.name} to exit:\n{self.logs()}",
            timeout,
        )
        return self.state["ExitCode"]

    def result(self, code=0, timeout=90):
        """What an agent that was started with MERGECAST_JSON printed."""
        assert self.exit_code(timeout) == code, self.logs()
        streams = self._logs()
        assert "Traceback" not in streams.stderr, streams.stderr
        return json.loads(streams.stdout)

    def holds_sample(self, mebibytes, scratch):
        """Whether its folder is, byte for byte, the data that replicas make up."""
        original, copy = (scratch / secrets.token_hex(4) for _ in range(2))
        samples.make_up_folder(original, mebibytes << 20, seed=1)
        docker("cp", f"{self.id}:/home/agent/data", copy)
        return all(
            file.read_bytes() == (copy / file.name).read_bytes() for file in original.iterdir()
        )

    def execute(self, *command):
        return docker("exec", self.id, *command)


class Compose:
    """One Compose project, under a name of its own. Keyword arguments are variables."""

    def __init__(self):
        self.project = f"mergecast-test-{secrets.token_hex(4)}"
        self.network = f"{self.project}_default"
        self._command = [
            *compose_command(),
            *("--project-name", self.project),
            *("--env-file", str(ROOT / "tests/compose/empty.env")),
            *("--file", str(ROOT / "docker-compose.yml")),
            *("--file", str(ROOT / "tests/compose/offline.yml")),
        ]
        self._base = base_image()
        self._attached = []

    def _prefix(self, variables):
        """The command, with our variables and none of those that the developer's shell may set."""
        theirs = [n for n in os.environ if n.startswith(("AGENTS", "MERGECAST_", "COMPOSE_"))]
        ours = {"BASE_IMAGE": self._base, **variables}
        return [
            "env",
            *(f"-u{name}" for name in theirs),
            *(f"{name}={value}" for name, value in ours.items()),
            *self._command,
        ]

    def run(self, *arguments, **variables):
        return run(*self._prefix(variables), *arguments).stdout

    def up(self, *arguments, **variables):
        """Start in the background, and return the agents."""
        self.run("up", "--detach", *arguments, **variables)
        return self.agents()

    def up_attached(self, **variables):
        """Plain `up`, as a `Program`."""
        self._attached.append(Program("up", command=self._prefix(variables)))
        return self._attached[-1]

    def containers(self, service):
        labels = [f"project={self.project}", f"service={service}"]
        filters = [f"--filter=label=com.docker.compose.{label}" for label in labels]
        ids = docker("ps", "--all", "--quiet", *filters).split()
        found = map(Container, json.loads(docker("inspect", *ids)) if ids else [])
        return sorted(found, key=lambda container: container.number)

    def agents(self):
        return self.containers("agent")

    def broker(self):
        (broker,) = self.containers("broker")
        return broker

    def exit_codes(self, timeout=90):
        return [agent.exit_code(timeout) for agent in self.agents()]

    def down(self):
        while self._attached:
            self._attached.pop().close()
        self.run("down", "--timeout", 0, "--volumes", "--remove-orphans")

    def close(self):
        """Remove it all. The latest images stay under a fixed name, as the next run's cache."""
        self.down()
        listing = ["images", "--format={{.Repository}}", f"--filter=reference={self.project}*"]
        for image in docker(*listing).split():
            cache = f"mergecast-test-cache:{image[len(self.project) + 1 :]}"
            succeeds("docker", "rmi", cache)
            docker("tag", image, cache)
            docker("rmi", image)
