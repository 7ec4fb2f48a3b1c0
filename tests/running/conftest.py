import pytest

from .common import survey


@pytest.fixture(scope="session")
def serial():
    return survey()
