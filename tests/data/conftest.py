import warnings

import pytest

from flowgp.config.data import Reading
from flowgp.data.reader.table import read_table
from flowgp.errors import FlowGPWarning


@pytest.fixture(autouse=True)
def only_expected_warnings():
    """What users are told is tested with `pytest.warns`. Any other warning is a fault."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", FlowGPWarning)
        yield


@pytest.fixture(scope="session")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("tables")

    def write(content, name="table.csv"):
        path = folder / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


@pytest.fixture(scope="session")
def read(write):
    def read(content, target=None, **options):
        return read_table(write(content), Reading(**options), target).table.reset_index(drop=True)

    return read
