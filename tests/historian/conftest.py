import pytest

from pharmaflow import historian


@pytest.fixture
def save(tmp_path):
    """Saves text or bytes exactly as given, and returns the path."""

    def saved(content, name="log.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return saved


@pytest.fixture
def read(save):
    """Reads text or bytes as a file."""
    return lambda content, **options: historian.read(save(content), **options)
