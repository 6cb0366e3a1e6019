import pytest

from protocol.errors import BadInput
from relaymarket.scenario import load


@pytest.fixture
def write(tmp_path):
    """Writes text or bytes, exactly, to a file in the test's folder."""

    def write(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


@pytest.fixture
def market():
    """The names and every round's a, b and d, to compare one file with another."""

    def market(path, overrides=None):
        scenario = load(path, overrides)
        return scenario.names, [[column.tolist() for column in channels] for channels in scenario.channels()]

    return market


@pytest.fixture
def refusal(tmp_path):
    """The message with which a file is refused, without the test's folder."""

    def refusal(path, overrides=None):
        with pytest.raises(BadInput) as refused:
            load(path, overrides)
        return str(refused.value).replace(f"{tmp_path}/", "")

    return refusal
