import pytest

from pharmaflow import historian


@pytest.fixture
def read(save):
    """Reads text or bytes as a file."""
    return lambda content, **options: historian.read(save(content), **options)
