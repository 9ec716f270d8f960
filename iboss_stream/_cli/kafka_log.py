"""The log of the Kafka commands, on stderr."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Iterator


@contextlib.contextmanager
def logging_to_stderr() -> Iterator[None]:
    """Ours in full. kafka-python repeats itself at every retry, so its warnings are thinned out."""
    from iboss_stream.kafka._log import Throttle, log

    throttle = Throttle()
    handler = logging.StreamHandler()
    handler.setFormatter(logging.Formatter("%(asctime)s %(levelname)s %(name)s: %(message)s"))
    handler.addFilter(lambda record: record.name == log.name or throttle.allows((record.name, record.lineno)))
    levels = {log: logging.INFO, logging.getLogger("kafka"): logging.WARNING}
    handler.addFilter(lambda record: "blocking the event loop" not in str(record.msg))  # on any busy machine
    before = {logger: logger.level for logger in levels}
    for logger, level in levels.items():
        logger.setLevel(level)
        logger.addHandler(handler)
    try:
        yield
    finally:
        for logger, level in before.items():
            logger.setLevel(level)
            logger.removeHandler(handler)
