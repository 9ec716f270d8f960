import pytest

from iboss_stream.kafka._messages.slots import Shortcut
from tests.messages.reading import StubRegistry


@pytest.fixture(params=["kernel", "library"])
def either_way(request, monkeypatch):
    if request.param == "library":
        monkeypatch.setattr(Shortcut, "find", lambda *_: None)


@pytest.fixture
def stub():
    with StubRegistry() as registry:
        yield registry
