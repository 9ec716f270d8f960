"""The daemon: a consuming loop, with threads beside it that watch, publish and serve."""

from __future__ import annotations

import contextlib
import json
import os
import re
import signal
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, Literal

from kafka import KafkaProducer, errors

from iboss_stream import Selector
from iboss_stream._errors import NoDataError, OptionError
from iboss_stream.kafka._checkpoint import Store
from iboss_stream.kafka._cluster import Cluster, ClusterError, abandon, check_options, explain
from iboss_stream.kafka._health import Health
from iboss_stream.kafka._ledger import Ledger
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._member import Member
from iboss_stream.kafka._settings import Settings, check_model, parse_address
from iboss_stream.kafka._skips import Skips
from iboss_stream.kafka._snapshot import Snapshot
from iboss_stream.kafka._state_file import StateFile
from iboss_stream.kafka._state_topic import StateTopic


class Daemon:
    """Fits a model to a Kafka topic, counting every committed record exactly once.

    Daemons with the same `group` share the partitions, and each of them answers for the whole topic.

    Parameters
    ----------
    model
        An empty `Selector` with `features` and `target`, or a `formula` that declares its levels.
        Each partition gets a twin of it.
    topic
        Holds JSON objects, JSON arrays or JSON Lines of them, or Arrow IPC batches.
    bootstrap_servers
        `HOST:PORT`, or several of them.
    group
        The consumer group: `iboss-TOPIC` by default. With `state` it only receives offsets, if given.
    state_topic
        The compacted topic for checkpoints, created if need be: `GROUP-state` by default.
    state
        A file for checkpoints instead. One daemon then reads all partitions, and needs no write access.
    checkpoint_seconds, checkpoint_records
        Checkpoint after this long or this many messages, whichever comes first.
    accept_gap
        Go on when records expire before they are read, and report the gap in every answer.
    session_timeout
        Seconds of silence after which the group gives a member's partitions to the others.
    stuck_after
        Seconds without progress after which `/healthz` fails, and `run(until_end=True)` gives up.
    every
        Seconds between refreshed estimates. None is made while no records arrive.
    on_estimate
        Called with a `Snapshot` at each refresh, on a thread of its own.
    method, cov
        As for `Selector.estimate`: used for `output_topic`, and the defaults over HTTP.
    output_topic, dead_letter_topic
        Receive the estimates, and the messages with skipped rows. They are created if need be.
    http
        Serve HTTP at `PORT` (on loopback) or `HOST:PORT`. Port 0 takes a free one; see `url`.
    client
        Options for kafka-python, such as `security_protocol`, `ssl_cafile` and `sasl_mechanism`.

    Examples
    --------
    >>> model = Selector(features=["a", "b"], target="y")
    >>> daemon = Daemon(model, "events", bootstrap_servers="127.0.0.1:9092")
    >>> daemon.run(until_end=True).selector.estimate()  # doctest: +SKIP
    """

    def __init__(
        self,
        model: Selector,
        topic: str,
        *,
        bootstrap_servers: str | Sequence[str] = "127.0.0.1:9092",
        group: str | None = None,
        state_topic: str | None = None,
        state: str | os.PathLike[str] | None = None,
        checkpoint_seconds: float = 10.0,
        checkpoint_records: int = 1_000_000,
        accept_gap: bool = False,
        session_timeout: float = 15.0,
        stuck_after: float = 120.0,
        every: float = 10.0,
        on_estimate: Callable[[Snapshot], object] | None = None,
        method: str = "iboss",
        cov: Literal["classic", "hc3"] | None = None,
        output_topic: str | None = None,
        dead_letter_topic: str | None = None,
        http: str | int | None = None,
        client: Mapping[str, Any] | None = None,
    ) -> None:
        if state is None:
            group = group or f"iboss-{topic}"
            state_topic = state_topic or re.sub(r"[^A-Za-z0-9._-]", "_", group) + "-state"
        self._settings = Settings(
            topic=topic,
            group=group,
            state_topic=state_topic,
            state=state,
            checkpoint_seconds=checkpoint_seconds,
            checkpoint_records=checkpoint_records,
            accept_gap=accept_gap,
            session_timeout=session_timeout,
            stuck_after=stuck_after,
            every=every,
            method=method,
            cov=cov,
            output_topic=output_topic,
            dead_letter_topic=dead_letter_topic,
        )
        self._address = None if http is None else parse_address(http)
        self._model = check_model(model, method, cov)
        self._connection = (bootstrap_servers, check_options(client))
        self._on_estimate = on_estimate
        self._ledger: Ledger | None = None
        self._stopping = threading.Event()
        self._started = False
        self._failure: Exception | None = None
        self._throttle = Throttle()
        self._published: dict[int, int] | None = None
        self.url: str | None = None
        """Where HTTP is served, once it is."""

    def __repr__(self) -> str:
        return f"Daemon(topic={self._settings.topic!r}, group={self._settings.group!r})"

    def run(self, *, until_end: bool = False) -> Snapshot:
        """Consume until `stop`, then checkpoint. In the main thread, SIGTERM and Ctrl-C call `stop`.

        With `until_end`, return once the group has counted all that was committed when this call
        began; being stopped before then is an error. A daemon runs once.
        """
        if self._started:
            raise OptionError("a Daemon runs only once; make another with the same options to resume")
        self._started = True
        try:
            with contextlib.ExitStack() as stack:
                return self._run(stack, until_end)
        except errors.KafkaError as error:
            raise explain(error) from error

    def stop(self) -> None:
        """Ask `run` to checkpoint and return. Safe from any thread."""
        self._stopping.set()

    def snapshot(self) -> Snapshot:
        """The whole topic: this daemon's partitions as of now, the others' as of their checkpoints."""
        if self._ledger is None:
            return Snapshot(Selector(**self._model.options), self._settings.topic, {}, {})
        return self._ledger.snapshot()

    def _run(self, stack: contextlib.ExitStack, until_end: bool) -> Snapshot:
        settings = self._settings
        stack.enter_context(_on_signals(self.stop))
        cluster = stack.enter_context(contextlib.closing(Cluster(*self._connection)))
        ledger = self._load(stack, cluster)
        health = Health(ledger, settings.stuck_after)
        health.observe(cluster.end_offsets(settings.topic, ledger.topic.partitions))
        producer = self._open_outlets(stack, cluster)
        skips = Skips(producer, settings.dead_letter_topic)
        member = Member(settings, cluster, ledger, health, skips, self._stopping)
        if self._address is not None:
            from iboss_stream.kafka._http import serving

            self.url = stack.enter_context(serving(self._address, settings, ledger, health, skips))
            log.info("serving %s", self.url)

        goal = dict(health.ends) if until_end else None
        with (
            self._repeating("watch", 0.5, lambda: self._watch(cluster, ledger, health)),
            self._repeating("publish", settings.every, lambda: self._refresh(ledger, producer)),
        ):
            member.run(goal)
        if self._failure is not None:
            raise self._failure
        if until_end and not member.arrived():
            raise ClusterError("stopped before the end of the topic; run again to go on from the checkpoint")
        last = ledger.snapshot()
        if producer is not None and until_end:
            self._publish(last, producer)
        return last

    def _load(self, stack: contextlib.ExitStack, cluster: Cluster) -> Ledger:
        """Read the checkpoints, and refuse the wrong ones before the group is disturbed."""
        settings = self._settings
        topic = cluster.require(settings.topic)
        store: Store
        if settings.state is not None:
            store = StateFile(settings.state)
        else:
            store = StateTopic(cluster, str(settings.state_topic), settings.topic)
        stack.callback(store.close)
        store.refresh()
        ledger = Ledger(self._model, topic, store)
        saved = [ledger.check(each) for each in store.latest.values()]
        ends = cluster.end_offsets(topic.name, [each.partition for each in saved], "read_uncommitted")
        for each in saved:
            ledger.check_end(each.partition, each.offset, ends[each.partition])
        self._ledger = ledger
        return ledger

    def _open_outlets(self, stack: contextlib.ExitStack, cluster: Cluster) -> KafkaProducer | None:
        if not self._settings.outlets:
            return None
        for name in self._settings.outlets:
            cluster.ensure(name)
        producer = cluster.producer(
            enable_idempotence=False, delivery_timeout_ms=900_000, max_block_ms=10_000
        )
        stack.callback(abandon, producer)
        return producer

    def _watch(self, cluster: Cluster, ledger: Ledger, health: Health) -> None:
        """Keep up with the topic and with the other members, off the consuming thread."""
        topic = cluster.find(self._settings.topic)
        if topic is None:
            raise errors.UnknownTopicOrPartitionError(f"topic {self._settings.topic!r} is gone")
        ledger.check_topic_id(ledger.topic.id, topic.id)
        ledger.store.refresh()
        health.observe(cluster.end_offsets(topic.name, topic.partitions))
        for name in self._settings.outlets:
            cluster.ensure(name)

    def _refresh(self, ledger: Ledger, producer: KafkaProducer | None) -> None:
        if self._on_estimate is None and self._settings.output_topic is None:
            return
        if ledger.offsets() == self._published:
            return
        snapshot = ledger.snapshot()
        if snapshot.selector.n:
            if producer is not None and 0 in ledger.owned:  # one member speaks for the group
                self._publish(snapshot, producer)
            if self._on_estimate is not None:
                self._on_estimate(snapshot)
        self._published = snapshot.offsets

    def _publish(self, snapshot: Snapshot, producer: KafkaProducer) -> None:
        settings = self._settings
        if settings.output_topic is not None:
            with contextlib.suppress(NoDataError):
                value = json.dumps(snapshot.to_dict(settings.method, settings.cov), allow_nan=False).encode()
                key = (settings.group or settings.topic).encode()
                producer.send(settings.output_topic, value, key).get(timeout=30)

    @contextlib.contextmanager
    def _repeating(self, name: str, seconds: float, job: Callable[[], None]) -> Iterator[None]:
        """Run a job on a thread. Trouble with Kafka is waited out; any other error stops the daemon."""

        def repeat() -> None:
            while not self._stopping.wait(seconds):
                try:
                    job()
                except Exception as error:
                    if self._stopping.is_set():
                        return
                    if isinstance(error, errors.KafkaError):
                        self._throttle.warn(f"cannot {name} for now: %s", error)
                    else:
                        self._failure = error
                        self.stop()

        thread = threading.Thread(target=repeat, name=f"iboss-{name}", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self.stop()
            thread.join(5)  # it may be waiting for a broker that is gone


@contextlib.contextmanager
def _on_signals(stop: Callable[[], None]) -> Iterator[None]:
    """The first signal asks for a clean stop. A second one acts as it would have without us."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    before = {number: signal.getsignal(number) for number in (signal.SIGINT, signal.SIGTERM)}

    def restore() -> None:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)

    def handle(*_: object) -> None:
        restore()
        threading.Thread(target=stop).start()  # the interrupted code may hold the lock that `stop` takes

    for number in before:
        signal.signal(number, handle)
    try:
        yield
    finally:
        restore()
