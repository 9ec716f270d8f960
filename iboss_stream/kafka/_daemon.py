"""The daemon: a consuming loop, with threads beside it that watch, publish and serve."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import datetime
from typing import Any, TypeVar

import numpy as np
from kafka import KafkaProducer, errors

from iboss_stream import Selector, Window
from iboss_stream import _daemon_defaults as defaults
from iboss_stream._api.answers import check_answerable
from iboss_stream._api.kinds import AnyModel
from iboss_stream._errors import ClusterError, OptionError, option
from iboss_stream._options import Cov, Method, ValueFormat
from iboss_stream.kafka._checkpoints.frames import START, CheckpointStore
from iboss_stream.kafka._checkpoints.state_file import StateFile
from iboss_stream.kafka._checkpoints.state_topic import StateTopic
from iboss_stream.kafka._client.cluster import Cluster, abandon, require_complete
from iboss_stream.kafka._client.failures import is_retriable, to_cluster_error
from iboss_stream.kafka._client.splitter import compile_splitter
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._consume.member import Member
from iboss_stream.kafka._consume.skips import DEAD_LETTER_SETTINGS, SkipReporter
from iboss_stream.kafka._kind import kind_of
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._messages.decoder import NOT_BAD, Decoder, compile_readers
from iboss_stream.kafka._messages.registry import SchemaRegistry
from iboss_stream.kafka._options import DaemonOptions, check_model
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.validator import OffsetValidator
from iboss_stream.kafka._publish.publisher import Publisher
from iboss_stream.kafka._signals import stopping_on_signals
from iboss_stream.kafka._snapshot import Snapshot
from iboss_stream.kafka._start import start_offsets

T = TypeVar("T")
_WATCH_SECONDS = 0.5  # how often the topic's ends and the other members' checkpoints are read
_STOPPED_EARLY = "stopped before the end of the topic; run again to go on from the checkpoint"
_COMPACTED = (
    "The topic is compacted, so Kafka removes a key's older records. The estimate is of those that were "
    "still there when they were read: neither every record, nor only the latest of each key."
)


class _Stopped(Exception):
    """`stop` was called while the daemon waited for the cluster."""


class Daemon:
    """Fits a model to a Kafka topic, counting every committed record exactly once.

    Daemons with the same `group` share the partitions, and each of them answers for the whole topic. Each
    partition has a model of its own, which is saved together with its next offset. So after a crash or a
    rebalance the answer is still that of an offline fit of the same records.

    Parameters
    ----------
    model
        An empty `Selector` with `features` and `target`, or with a `formula` that declares its levels; or
        a `Grouped` or `Windowed` of one. Windows go by each record's timestamp unless they name a `time`,
        and their default grace is a minute, or one step if that is shorter.
    topic
        The topic to read.
    bootstrap_servers
        `HOST:PORT`, or several of them.
    group
        The consumer group: `iboss-TOPIC` by default. With `state` it only receives offsets, if given.
    state_topic
        The compacted topic for checkpoints, created if need be: `GROUP-state` by default.
    state_topic_config
        Kafka's settings for the state topic when it is created, and `replication.factor`. By default it
        has as many replicas as `topic`.
    start
        Where a new group or state file begins: "earliest", "latest", or a time, in UTC unless it names a
        zone. The offsets are fixed by the first daemon, and later ones ignore this.
    state
        A file for checkpoints instead. One daemon then reads all partitions, and needs no write access.
    checkpoint_seconds, checkpoint_records
        Checkpoint after this long or this many messages, whichever comes first.
    accept_gap
        Go on when records expire before they are read, or can never be read, and report the gap in every
        answer.
    session_timeout
        Seconds of silence after which the group gives a member's partitions to the others.
    stuck_after
        Seconds without progress after which `/healthz` fails, and `run(until_end=True)` gives up.
    every
        Seconds between refreshed estimates. None is made while no records arrive.
    on_estimate
        Called with a `Snapshot` at each refresh, on a thread of its own.
    on_window
        Called with each `Window` when it is final, and again if it changes, on a thread of its own. Only the
        member that reads partition 0 calls it. A run to the end also gives the open windows.
    method, cov
        As for `Selector.estimate`: used for `output_topic`, the page and the metrics, and the defaults over
        HTTP.
    anytime
        Likewise: whether intervals and p-values hold over any number of looks; see `Estimate.conf_int`.
    value_format
        "auto" tells JSON, Arrow and a schema registry's framing apart. "json", "csv", "arrow", "avro" and
        "protobuf" take only that.
    columns, delimiter
        The names of the fields in CSV lines, and the character between them.
    schema_registry
        The registry's URL, or a `SchemaRegistry` with its credentials.
    output_topic, dead_letter_topic
        Receive the estimates, and the messages with skipped rows. They are created if need be. With groups
        or windows, each has a key of its own in `output_topic`.
    http
        Serve HTTP at `PORT` (on loopback) or `HOST:PORT`. Port 0 takes a free one; see `url`.
    client
        Options for kafka-python, such as `security_protocol`, `ssl_cafile` and `sasl_mechanism`. For OAuth,
        give a `ClientCredentials` or a `TokenFile` as `sasl_oauth_token_provider`.

    Attributes
    ----------
    url
        Where HTTP is served, once it is.

    Raises
    ------
    OptionError
        If the model or an option cannot be used. Nothing connects before `run`.

    Examples
    --------
    >>> model = Selector(features=["a", "b"], target="y")
    >>> daemon = Daemon(model, "events", bootstrap_servers="127.0.0.1:9092")
    >>> daemon
    Daemon(topic='events', group='iboss-events')
    >>> daemon.run(until_end=True).model.estimate()  # doctest: +SKIP
    """

    def __init__(
        self,
        model: AnyModel,
        topic: str,
        *,
        bootstrap_servers: str | Sequence[str] = defaults.BOOTSTRAP_SERVERS,
        group: str | None = None,
        state_topic: str | None = None,
        state_topic_config: Mapping[str, str | int | float] | None = None,
        state: str | os.PathLike[str] | None = None,
        start: str | datetime = defaults.START,
        checkpoint_seconds: float = defaults.CHECKPOINT_SECONDS,
        checkpoint_records: int = defaults.CHECKPOINT_RECORDS,
        accept_gap: bool = False,
        session_timeout: float = defaults.SESSION_TIMEOUT,
        stuck_after: float = defaults.STUCK_AFTER,
        every: float = defaults.EVERY,
        on_estimate: Callable[[Snapshot], object] | None = None,
        on_window: Callable[[Window], object] | None = None,
        method: Method | None = None,
        cov: Cov | None = None,
        anytime: bool = False,
        value_format: ValueFormat = defaults.VALUE_FORMAT,
        columns: Sequence[str] | None = None,
        delimiter: str | None = None,
        schema_registry: str | SchemaRegistry | None = None,
        output_topic: str | None = None,
        dead_letter_topic: str | None = None,
        http: str | int | None = None,
        client: Mapping[str, Any] | None = None,
    ) -> None:
        self._options = DaemonOptions.of(locals())
        check_model(model, method, cov)
        self._kind = kind_of(model, on_window)
        self._on_estimate = on_estimate
        self._states: PartitionStates | None = None
        self._stopping = threading.Event()
        self._started = False
        self._failure: Exception | None = None
        self._throttle = Throttle()
        self._refreshed_offsets: dict[int, int] | None = None
        self.url: str | None = None

    def __repr__(self) -> str:
        return f"Daemon(topic={self._options.topic!r}, group={self._options.group!r})"

    def run(self, *, until_end: bool = False) -> Snapshot:
        """Consume until `stop`, then checkpoint. In the main thread, SIGTERM and Ctrl-C call `stop`.

        A daemon runs only once. To resume, make another with the same options.

        Parameters
        ----------
        until_end
            Return once the group has counted all that was committed when the daemon started.

        Returns
        -------
        Snapshot
            The whole topic, as of the last checkpoints.

        Raises
        ------
        ClusterError
            If the cluster cannot be reached at the start or refuses a request, if the last checkpoint
            cannot be written, or if a run to the end is stopped or stuck before it.
        StateError
            If the checkpoints are for another model or topic, or the topic has lost records.
        RegistryError
            If the schema registry refuses the credentials.
        """
        if self._started:
            raise OptionError("a Daemon runs only once; make another with the same options to resume")
        self._started = True
        try:
            with contextlib.ExitStack() as stack:
                return self._run(stack, until_end)
        except errors.KafkaError as error:
            raise to_cluster_error(error) from error
        except _Stopped:
            if until_end:
                raise ClusterError(_STOPPED_EARLY) from None
            return self.snapshot()

    def stop(self) -> None:
        """Ask `run` to checkpoint and return. Safe from any thread."""
        self._stopping.set()

    def snapshot(self) -> Snapshot:
        """The whole topic: this daemon's partitions as of now, the others' as of their checkpoints.

        Returns
        -------
        Snapshot
            A copy, which is empty until `run` has read the checkpoints. Safe from any thread.
        """
        if self._states is None or self._states.starts is None:
            return Snapshot(self._kind.template.clone(), self._options.topic, {}, {})
        return self._states.snapshot()

    def _run(self, stack: contextlib.ExitStack, until_end: bool) -> Snapshot:
        options = self._options
        kind = self._kind

        # 1. Connect, and serve at once, so that /healthz answers while the checkpoints are read.
        stack.enter_context(stopping_on_signals(self.stop))
        cluster = stack.enter_context(contextlib.closing(Cluster(options.bootstrap_servers, options.client)))
        self._states = states = self._open_states(stack, cluster, until_end)
        _warm_up(options.messages.value_format)
        producer = self._open_producer(stack, cluster)
        decoder = Decoder(kind.template.wanted, options.messages)
        skips = SkipReporter(producer, options.topic, options.dead_letter_topic, decoder)
        health = Health(states, skips, options.stuck_after)
        validator = OffsetValidator(cluster, states)
        if options.http is not None:
            from iboss_stream.kafka._serve.http import serving

            self.url = stack.enter_context(serving(options.http, options, kind, states, health, skips))
            log.info("serving %s", self.url)

        # 2. Read the checkpoints.
        goal = self._retrying(lambda: self._load(cluster, states, validator, until_end), until_end, health)
        health.heard_at = time.monotonic()

        # 3. Consume on this thread, with the other jobs on threads of their own.
        backpressure = kind.make_backpressure(states, options.checkpoint_seconds)
        member = Member(options, cluster, states, health, skips, decoder, backpressure, self._stopping)
        publisher = kind.make_publisher(options, cluster, states, producer)
        stack.callback(publisher.close)
        with (
            self._repeating(
                "watch the topic", _WATCH_SECONDS, lambda: self._watch(cluster, validator, health)
            ),
            self._repeating("read checkpoints", _WATCH_SECONDS, lambda: self._follow_group(cluster, states)),
            self._repeating("publish", publisher.interval, lambda: self._publish(publisher, health)),
            self._repeating("refresh", options.every, lambda: self._refresh(states)),
        ):
            member.run(goal)

        # 4. Give the last answer.
        if self._failure is not None:
            raise self._failure
        if until_end:
            if not member.has_reached_goal():
                raise ClusterError(_STOPPED_EARLY)
            self._retrying(lambda: publisher.publish(ended=True), until_end)
        last = states.snapshot()
        bad_rows = sum(n for reason, n in last.model.skipped.items() if reason not in NOT_BAD)
        if bad_rows > last.model.n:
            last.model.note(
                f"Most rows were skipped.{skips.example()} Skipped records are not read again; to start "
                f"afresh, {states.store.afresh}."
            )
        return last

    def _open_producer(self, stack: contextlib.ExitStack, cluster: Cluster) -> KafkaProducer | None:
        """For results and dead letters. Either may be repeated, and both wait out a long outage."""
        if not self._options.written_topics:
            return None
        producer = cluster.producer(
            enable_idempotence=False, delivery_timeout_ms=900_000, max_block_ms=10_000
        )
        stack.callback(abandon, producer)
        return producer

    def _open_states(self, stack: contextlib.ExitStack, cluster: Cluster, until_end: bool) -> PartitionStates:
        options = self._options
        topic = self._retrying(lambda: cluster.require(options.topic), until_end)
        store: CheckpointStore
        if options.state is not None:
            store = StateFile(options.state)
        else:
            store = StateTopic(cluster, str(options.state_topic), topic, options.state_topic_config)
        stack.callback(store.close)
        return PartitionStates(
            self._kind.template, self._kind.windowing, topic, store, options.messages.columns
        )

    def _load(
        self, cluster: Cluster, states: PartitionStates, validator: OffsetValidator, until_end: bool
    ) -> dict[int, int] | None:
        """Read the checkpoints, and refuse the wrong ones before the group is disturbed. Returns the goal."""
        start = self._options.start
        store = states.store
        topic = validator.current_topic()
        self._follow_group(cluster, states)
        if not store.latest and START not in store.marks:
            states.mark(START, start_offsets(cluster, topic, start))
        elif start != "earliest":
            log.info("%s has fixed the start, so %s has no effect", store.where, option("start", str(start)))
        if "compact" in cluster.settings(topic.name).get("cleanup.policy", ""):
            states.notes = [_COMPACTED]
            log.warning("%s", _COMPACTED)
        states.load()
        saved = store.latest
        for each in saved.values():  # an older state has no refined sums
            check_answerable(each.model, self._options.method, self._options.cov)
        validated = validator.validate(topic, saved.values())
        if not until_end:
            return None
        require_complete(validated, topic, saved)
        return require_complete(cluster.end_offsets(topic), topic)

    def _retrying(self, job: Callable[[], T], until_end: bool, health: Health | None = None) -> T:
        """Wait out trouble with a cluster that has answered. A run to the end gives up in time."""
        deadline = time.monotonic() + self._options.stuck_after
        while True:
            try:
                return job()
            except errors.KafkaError as error:
                if not is_retriable(error) or (until_end and time.monotonic() > deadline):
                    raise
                if health is not None:
                    health.report("join", f"the daemon has been waiting to start: {error}")
                self._throttle.warn("waiting for the cluster: %s", error)
            if self._stopping.wait(0.5):
                raise _Stopped

    def _watch(self, cluster: Cluster, validator: OffsetValidator, health: Health) -> None:
        topic = validator.current_topic()
        health.observe(cluster.end_offsets(topic))
        validator.validate_changed(topic)

    def _follow_group(self, cluster: Cluster, states: PartitionStates) -> None:
        """Keep up with the other members, and keep the topics that the group writes."""
        states.store.refresh()
        for name in self._options.written_topics:
            settings = DEAD_LETTER_SETTINGS if name == self._options.dead_letter_topic else {}
            cluster.ensure(name, optional={**states.topic.replication(), **settings})

    def _publish(self, publisher: Publisher, health: Health) -> None:
        try:
            publisher.publish()
        except errors.AuthorizationError as error:
            raise to_cluster_error(error) from error
        except errors.KafkaError as error:
            health.report("publish", f"results have not been sent: {error}")
            raise
        health.clear("publish")

    def _refresh(self, states: PartitionStates) -> None:
        if self._on_estimate is not None and states.offsets() != self._refreshed_offsets:
            snapshot = states.snapshot()
            if snapshot.model.n:
                self._on_estimate(snapshot)
            self._refreshed_offsets = snapshot.offsets

    @contextlib.contextmanager
    def _repeating(self, name: str, seconds: float, job: Callable[[], None]) -> Iterator[None]:
        """Run a job on a thread. Trouble with Kafka is waited out; any other error stops the daemon."""

        over = threading.Event()

        def repeat() -> None:
            while not over.wait(seconds) and not self._stopping.is_set():
                try:
                    job()
                except Exception as error:
                    if over.is_set():
                        return
                    if isinstance(error, errors.KafkaError):
                        self._throttle.warn(f"cannot {name} for now: %s", error)
                    else:
                        self._failure = error
                        self.stop()

        thread = threading.Thread(target=repeat, name=f"iboss: {name}", daemon=True)
        thread.start()
        try:
            yield
        finally:
            over.set()
            thread.join(5)  # it may be waiting for a broker that is gone


@functools.cache
def _warm_up(value_format: ValueFormat) -> None:
    """A first run compiles the kernels. Inside the consuming loop, that would hold up the whole group."""
    rows = np.random.default_rng(0).normal(size=(3, 100))
    selector = Selector(k=4)
    for turn in range(2):
        selector.update(rows[:2].T, rows[2], position=np.arange(100) + 100 * turn)
    compile_splitter()
    compile_readers(value_format)
