import copy
import logging

import pytest

from tests.toys import trained


@pytest.fixture(scope="session")
def _trained(tmp_path_factory):
    return trained(tmp_path_factory.mktemp("model"))


@pytest.fixture
def model(_trained):
    return copy.deepcopy(_trained)


@pytest.fixture(autouse=True)
def _warnings_that_could_not_be_raised(caplog):
    """`fit` logs a warning where warnings are errors, and such a test must still fail."""
    yield
    logged = [x for x in caplog.get_records("call") if x.name == "py.warnings" and x.levelno == logging.WARNING]
    assert not [record.getMessage() for record in logged]
