from contextlib import ExitStack
from pathlib import Path

import pytest

from support.containers import DEFAULT_BASE, Compose, compose_commands
from support.engine import UnavailableError
from support.images import standing_in_for


def pytest_collection_modifyitems(items):
    """Whichever test comes first also waits for the base image and the build."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.timeout(1200))


@pytest.fixture(scope="session")
def project(tmp_path_factory):
    with ExitStack() as stack:
        try:
            project = Compose(tmp_path_factory.mktemp("compose"))
            stack.enter_context(standing_in_for(DEFAULT_BASE))
        except UnavailableError as error:
            pytest.skip(str(error))
        stack.callback(project.close)
        yield project


@pytest.fixture
def compose(project):
    """No containers and no network yet. The first `up` builds the images, and tests share them."""
    yield project
    project.down()
    project.command = compose_commands()[0]
