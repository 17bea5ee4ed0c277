import warnings

import pytest


@pytest.fixture
def notes():
    """A function that returns all warnings so far, as one text."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield lambda: "\n".join(str(warning.message) for warning in caught)
