from pathlib import Path

import pytest

from support.containers import Compose
from support.engine import UnavailableError


def pytest_collection_modifyitems(items):
    """Whichever test comes first also waits for the base image and the build."""
    for item in items:
        if item.path.is_relative_to(Path(__file__).parent):
            item.add_marker(pytest.mark.timeout(1200))


@pytest.fixture(scope="session")
def project():
    try:
        project = Compose()
    except UnavailableError as error:
        pytest.skip(str(error))
    yield project
    project.close()


@pytest.fixture
def compose(project):
    """No containers and no network yet. The first `up` builds the images, and tests share them."""
    yield project
    project.down()
