"""Which image the builds start from."""

import re
import secrets
import tarfile

import pytest

from support.containers import DEFAULT_BASE
from support.engine import docker, succeeds
from support.images import base_image, standing_in_for
from support.programs import ROOT


def image_id(name):
    return docker("images", "--quiet", name)


@pytest.fixture
def name(project):
    yield (name := f"mergecast-test-name:{secrets.token_hex(4)}")
    succeeds("docker", "rmi", name)


@pytest.mark.parametrize("variables", [{}, {"BASE_IMAGE": ""}, {"BASE_IMAGE": "mine:1"}])
def test_all_builds_get_the_default_base_or_the_users(project, variables):
    bases = re.findall(r"BASE_IMAGE: (.*)", project.run("config", **variables))
    assert bases == [variables.get("BASE_IMAGE") or DEFAULT_BASE] * 3


def test_a_build_without_compose_has_the_same_default():
    assert f"ARG BASE_IMAGE={DEFAULT_BASE}\n" in (ROOT / "Dockerfile").read_text()


@pytest.mark.parametrize("left_by_a_killed_run", [False, True])
def test_the_stand_in_gives_the_name_back(name, left_by_a_killed_run):
    if left_by_a_killed_run:
        docker("tag", base_image(), name)
    with standing_in_for(name):
        assert image_id(name) == image_id(base_image()) != ""
    assert image_id(name) == ""


def test_the_users_own_image_keeps_its_name(name, tmp_path):
    with tarfile.open(tmp_path / "image.tar", "w") as archive:
        archive.add(ROOT / "LICENSE", "LICENSE")
    docker("import", tmp_path / "image.tar", name)
    theirs = image_id(name)
    with standing_in_for(name):
        assert image_id(name) == theirs
    assert image_id(name) == theirs != ""
