import pytest


@pytest.fixture
def file(tmp_path):
    """A file whose name gives nothing away, unless one is given."""

    def write(content, name="input"):
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write
