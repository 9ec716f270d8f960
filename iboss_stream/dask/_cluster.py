"""Reaching a scheduler, and putting its failures in plain words."""

from __future__ import annotations

import contextlib
import logging
from collections.abc import Callable, Iterator
from typing import Any

from iboss_stream._errors import IBOSSError, OptionError, require

_CONNECT_SECONDS = 5
_LOCAL_SCHEDULERS = ("threads", "processes", "synchronous")


@contextlib.contextmanager
def computing(scheduler: Any) -> Iterator[Callable[[Any], Any]]:
    """A function that computes a task. A client made here is closed, and never becomes the default."""
    distributed = require("distributed", "dask")
    scheduler = getattr(scheduler, "scheduler_address", scheduler)  # of a cluster
    if not isinstance(scheduler, str | distributed.Client | None):
        raise OptionError(f"scheduler must be an address, a client or a cluster, not {scheduler!r}")
    with contextlib.ExitStack() as stack:
        if isinstance(scheduler, str) and scheduler not in _LOCAL_SCHEDULERS:
            scheduler = stack.enter_context(contextlib.closing(_connect(distributed, scheduler)))
        try:
            yield lambda task: task.compute(scheduler=scheduler)
        except distributed.KilledWorker as error:
            raise IBOSSError(f"a task took its worker down each time, perhaps for memory: {error}") from error
        except distributed.client.FutureCancelledError as error:
            raise IBOSSError(f"the Dask cluster gave up the job: {error}") from error


def _connect(distributed: Any, address: str) -> Any:
    try:
        if not distributed.comm.parse_host_port(distributed.comm.parse_address(address)[1])[0]:
            raise ValueError("it names no host")
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except ValueError as error:
        raise OptionError(f"{address!r} is no scheduler address like tcp://127.0.0.1:8786: {error}") from None
    except OSError as error:
        raise IBOSSError(f"no Dask scheduler answered at {address} within {_CONNECT_SECONDS} s") from error
    if not client.nthreads():
        logging.getLogger(__package__).warning("the scheduler at %s has no workers; waiting for one", address)
    return client
