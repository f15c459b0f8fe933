"""docker-compose.yml on a real engine."""

import json
import os
import secrets
import shutil
import time
from contextlib import contextmanager
from functools import cache

from mergecast.agents import samples
from support.engine import UnavailableError, docker, run, succeeds
from support.programs import ROOT, Program

DEFAULT_BASE = "python:3.11-slim-bookworm"
_NOT_IN_A_CLONE = shutil.ignore_patterns(
    ".env", "*.override.y*ml", ".git", ".venv", ".*_cache", ".hypothesis", "build", "__pycache__"
)


@cache
def compose_commands():
    """Each Compose that is there, the newest first. CI puts the current one into `build/`."""
    known = [ROOT / "build/compose/bin/docker-compose"], ["docker", "compose"], ["docker-compose"]
    return [[*map(str, each)] for each in known if succeeds(*each, "version")]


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
    """Compose with no options, in a fresh copy of the checkout. Keyword arguments are variables."""

    def __init__(self, scratch):
        if not succeeds("docker", "info"):
            raise UnavailableError("no Docker engine answers")
        if not compose_commands():
            raise UnavailableError("Docker Compose is not installed")
        self.command = compose_commands()[0]
        self.project = f"mergecast-test-{secrets.token_hex(4)}"  # Compose takes the folder's name
        self.network = f"{self.project}_default"
        self._folder = shutil.copytree(ROOT, scratch / self.project, ignore=_NOT_IN_A_CLONE)
        self._attached = []

    def _prefix(self, variables):
        """The environment is empty, but for what leads to the command and to the engine."""
        needed = {n: v for n, v in os.environ.items() if n in ("PATH", "HOME") or "DOCKER_" in n}
        settings = (f"{name}={value}" for name, value in (needed | variables).items())
        return ["env", "-i", *settings, *self.command]

    def run(self, *arguments, **variables):
        return run(*self._prefix(variables), *arguments, cwd=self._folder).stdout

    def up(self, *arguments, **variables):
        """Start in the background, and return the agents."""
        self.run("up", "--detach", *arguments, **variables)
        return self.agents()

    @contextmanager
    def overridden(self, text):
        (file := self._folder / "docker-compose.override.yml").write_text(text)
        try:
            yield
        finally:
            self.down()
            file.unlink()

    def up_attached(self, **variables):
        """Plain `up`, as a `Program`."""
        self._attached.append(Program("up", command=self._prefix(variables), cwd=self._folder))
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
            kept = f"mergecast-test-cache:{image[len(self.project) + 1 :]}"
            succeeds("docker", "rmi", kept)
            docker("tag", image, kept)
            docker("rmi", image)
