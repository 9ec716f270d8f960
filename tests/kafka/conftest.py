import contextlib
import os

import pytest

from tests.kafka.broker import Broker, Unavailable

pytest.register_assert_rewrite("tests.kafka.support")


@pytest.fixture(scope="session")
def broker():
    try:
        real = Broker(secured=True)
    except Unavailable as reason:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(reason))
    with real:
        yield real


@pytest.fixture
def new_feed(broker):
    from tests.kafka.support import Feed

    with contextlib.ExitStack() as stack:
        yield lambda **options: stack.enter_context(Feed(broker.address, **options))


@pytest.fixture
def feed(new_feed):
    return new_feed()
