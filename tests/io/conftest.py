import textwrap

import pytest

import hepcount as hc


@pytest.fixture
def load_text(tmp_path):
    """Load a file with this text, from the folder that `tmp_path` names."""

    def load(text, name="model", **options):
        path = tmp_path / name
        path.write_bytes(text if isinstance(text, bytes) else textwrap.dedent(text).encode())
        return hc.load(path, **options)

    return load
