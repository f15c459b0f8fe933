"""Running `docker` and the tools around it."""

import subprocess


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
