"""The daemon: a consuming loop, with threads beside it that watch, publish and serve."""

from __future__ import annotations

import contextlib
import functools
import os
import threading
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import fields
from datetime import datetime
from typing import Any, TypeVar, cast

import numpy as np
from kafka import errors

from iboss_stream import Selector, Window, Windowed
from iboss_stream._api.answers import check_answerable
from iboss_stream._api.kinds import AnyModel
from iboss_stream._api.windowed import set_patience
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream._errors import ClusterError, OptionError, option
from iboss_stream._options import Cov, Method, ValueFormat
from iboss_stream.kafka._client.cluster import Cluster, require_answers
from iboss_stream.kafka._client.failures import is_retriable, to_cluster_error
from iboss_stream.kafka._client.options import check_client_options, logs_in_without_tls, server_list
from iboss_stream.kafka._client.splitter import compile_splitter
from iboss_stream.kafka._consume.dead_letters import DeadLetters, letter_settings
from iboss_stream.kafka._consume.health import Health, refuse_losses
from iboss_stream.kafka._consume.member import Member
from iboss_stream.kafka._consume.skips import SkipReporter, bad_rows
from iboss_stream.kafka._log import Throttle, log
from iboss_stream.kafka._messages.decoder import Decoder, compile_readers
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._messages.registry import SchemaRegistry
from iboss_stream.kafka._partitions.changes import changes_in, refuse_changes
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._partitions.truncation import validate, validate_changed
from iboss_stream.kafka._partitions.windows import lacks_grace, with_default_grace
from iboss_stream.kafka._publish.outbox import Outbox
from iboss_stream.kafka._publish.publisher import Publisher
from iboss_stream.kafka._publish.windows import WindowPublisher
from iboss_stream.kafka._resume import (
    adopt_earlier_group,
    check_job,
    claim_job,
    default_group,
    fix_start,
    job_of,
)
from iboss_stream.kafka._signals import stopping_on_signals
from iboss_stream.kafka._snapshot import Snapshot
from iboss_stream.kafka._web import refuse_plaintext

T = TypeVar("T")
_WATCH_SECONDS = 0.5  # how often the topic's ends and the other members' checkpoints are read
_SETTINGS_SECONDS = 30.0


class _Stopped(Exception):
    """`stop` was called while the daemon waited for the cluster, or before the end of a run to the end."""


class Daemon:
    """Fits a model to a Kafka topic, counting every committed record exactly once.

    Daemons with the same `group` share the partitions, and each of them answers for the whole topic. Each
    partition has a model of its own, which is saved together with its next offset. So after a crash or a
    rebalance the answer is still that of an offline fit of the same records.

    Parameters
    ----------
    model
        An empty `Selector` with `features` and `target`, or with a `formula`; or
        a `Grouped` or `Windowed` of one. Without a `time`, windows and a half-life go by the records'
        timestamps.
        Without a `grace`, a window is sent a minute after its end, and takes rows for `keep` more steps. A
        run to the end then closes none before the end.
    topic
        The topic to read.
    bootstrap_servers
        `HOST:PORT`, or several of them.
    group
        The consumer group. The default is `iboss-TOPIC-` and a hash of the model's options. With `state` it
        only receives offsets, if given.
    state_topic
        The compacted topic for checkpoints, created if need be: `GROUP-state` by default.
    state_topic_config
        Kafka's settings for the state topic when it is created, and `replication.factor`. By default it
        has as many replicas as `topic`.
    start
        Where a new group or state file begins: "earliest", "latest", or a time, in UTC unless it names a
        zone. The offsets are fixed by the first daemon, and later ones must give the same.
    state
        A file for checkpoints instead. One daemon then reads all partitions, and needs no write access.
    checkpoint_seconds, checkpoint_records
        Checkpoint after this long or this many messages, whichever comes first.
    accept_gap
        Go on when records expire before they are read, or can never be read, and report the gap in every
        answer. Also go on with another format, though messages could not be read in the earlier one.
    accept_changes
        Go on when Debezium updates or deletes rows or takes a second snapshot, or the topic is compacted.
        The fit is then not that of the table, and every answer says so.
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
    http_rows
        Also serve raw rows: `/subdata`, `/diagnostics`, `/state`, and their plots on the page.
    client
        Options for kafka-python, such as `security_protocol`, `ssl_cafile` and `sasl_mechanism`. For OAuth,
        give a `ClientCredentials` or a `TokenFile` as `sasl_oauth_token_provider`.
    allow_plaintext
        Log in without TLS to brokers, or to a registry given by its URL, that are not on loopback.
        `SchemaRegistry` and `ClientCredentials` have the same keyword.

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
    Daemon(topic='events', group='iboss-events-0b4e285b')
    >>> daemon.run(until_end=True).model.estimate()  # doctest: +SKIP
    """

    def __init__(
        self,
        model: AnyModel,
        topic: str,
        *,
        bootstrap_servers: str | Sequence[str] = DaemonOptions.bootstrap_servers,
        group: str | None = None,
        state_topic: str | None = None,
        state_topic_config: Mapping[str, str | int | float] | None = None,
        state: str | os.PathLike[str] | None = None,
        start: str | datetime = DaemonOptions.start,
        checkpoint_seconds: float = DaemonOptions.checkpoint_seconds,
        checkpoint_records: int = DaemonOptions.checkpoint_records,
        accept_gap: bool = False,
        accept_changes: bool = False,
        session_timeout: float = DaemonOptions.session_timeout,
        stuck_after: float = DaemonOptions.stuck_after,
        every: float = DaemonOptions.every,
        on_estimate: Callable[[Snapshot], object] | None = None,
        on_window: Callable[[Window], object] | None = None,
        method: Method | None = None,
        cov: Cov | None = None,
        anytime: bool = False,
        value_format: ValueFormat = DaemonOptions.value_format,
        columns: Sequence[str] | None = None,
        delimiter: str | None = None,
        schema_registry: str | SchemaRegistry | None = None,
        output_topic: str | None = None,
        dead_letter_topic: str | None = None,
        http: str | int | None = None,
        http_rows: bool = False,
        client: Mapping[str, Any] | None = None,
        allow_plaintext: bool = False,
    ) -> None:
        given = locals()
        self._given = DaemonOptions(**{each.name: given[each.name] for each in fields(DaemonOptions)})
        self._messages = MessageOptions.of(
            value_format, columns, delimiter, schema_registry, topic, allow_plaintext
        )
        if logs_in_without_tls(check_client_options(client)) and not allow_plaintext:
            refuse_plaintext("the broker", server_list(bootstrap_servers))
        _check_model(model)
        self._options = (
            self._given.in_group(group or default_group(topic, model)) if state is None else self._given
        )
        check_answerable(model, method, cov, anytime)
        if on_window is not None and not isinstance(model, Windowed):
            raise OptionError("on_window needs a Windowed model")
        self._template = with_default_grace(model)
        self._lacks_grace = lacks_grace(model)
        self._on_window = on_window
        self._on_estimate = on_estimate
        self._states: PartitionStates | None = None
        self._stopping = threading.Event()
        self._started = False
        self._failure: Exception | None = None
        self._throttle = Throttle()
        self._refreshed_offsets: dict[int, int] | None = None
        self.url: str | None = None

    def __repr__(self) -> str:
        return f"Daemon(topic={self._options.topic!r}, group={self.group!r})"

    @property
    def group(self) -> str | None:
        """The consumer group. `run` changes a default one if it resumes that of an earlier release."""
        return self._options.group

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
            If the checkpoints are for another model, topic, start, format or output, or the topic has lost
            records.
        InputError
            At a limit of the model or a change that is not accepted, or if a run to the end has found over 1%
            of the rows unreadable and `on_invalid` is not "skip". All that was read is in a checkpoint.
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
                raise ClusterError(
                    "stopped before the end of the topic; run again to go on from the checkpoint"
                ) from None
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
            return Snapshot(self._template.clone(), self._options.topic, {}, {})
        return self._states.snapshot()

    def _run(self, stack: contextlib.ExitStack, until_end: bool) -> Snapshot:
        options = self._options

        # 1. Connect, and serve at once, so that /healthz answers while the checkpoints are read.
        stack.enter_context(stopping_on_signals(self.stop))
        cluster = stack.enter_context(
            Cluster(options.bootstrap_servers, options.client, options.allow_plaintext)
        )
        topic = self._retrying(lambda: cluster.require(options.topic), until_end)
        if holds_all := until_end and self._lacks_grace:
            windowed = cast(Windowed, self._template)
            windowed.keep = None
            set_patience(windowed, None)
        self._states = states = PartitionStates(options, self._template, cluster, topic, holds_all)
        _warm_up(self._messages.value_format, keeps_rows=self._template.options["k"] != 0)
        producer = None
        if options.output_topic or options.dead_letter_topic:  # both may be repeated, and wait out an outage
            producer = cluster.producer(
                enable_idempotence=False, delivery_timeout_ms=900_000, max_block_ms=10_000
            )
        decoder = Decoder(self._template.wanted, self._messages)
        health = Health(states, SkipReporter(options, decoder, DeadLetters(options, producer)))
        if options.address is not None:
            from iboss_stream.kafka._serve.http import serve

            self.url = serve(options.address, states, health, stack)
            log.info("serving %s", self.url)

        # 2. Read the checkpoints.
        if options.state is None and not self._given.group:
            self._retrying(lambda: adopt_earlier_group(states, self._given), until_end, health)
        job = job_of(states, self._messages)
        goal = self._retrying(lambda: _load(states, job, until_end), until_end, health)
        health.heard_at = time.monotonic()

        # 3. Consume on this thread, with the other jobs on threads of their own.
        member = Member(states, health, decoder, self._stopping)
        outbox = Outbox(options, cluster, producer) if options.output_topic else None
        has_windows = isinstance(self._template, Windowed)
        publisher = (
            WindowPublisher(states, outbox, self._on_window) if has_windows else Publisher(states, outbox)
        )
        validated: dict[int, object] = {}
        with (
            self._repeating("watch the topic", _WATCH_SECONDS, lambda: _watch(states, health, validated)),
            self._repeating("read checkpoints", _WATCH_SECONDS, lambda: _follow_group(states, job)),
            self._repeating("check the topic", _SETTINGS_SECONDS, lambda: _check_compaction(states)),
            self._repeating("publish", publisher.interval, lambda: _publish(publisher, health)),
            self._repeating("refresh", options.every, lambda: self._refresh(states)),
        ):
            member.run(goal)

        # 4. Give the last answer.
        if self._failure is not None:
            raise self._failure
        if until_end:
            if not member.has_reached_goal():
                raise _Stopped
            refuse_losses(states)
            self._retrying(lambda: publisher.publish(ended=True), until_end)
        last = states.snapshot()
        if bad_rows(last.model).total() > last.model.n:
            last.model.note(
                f"Most rows were skipped.{health.skips.example} Skipped records are not read again; to start "
                f"afresh, {states.store.afresh}."
            )
        return last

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


def _check_model(model: AnyModel) -> None:
    """Refuse a model unless all members can use it."""
    if not isinstance(model, AnyModel):
        raise OptionError(f"the model must be a Selector, Grouped or Windowed, not a {type(model).__name__}")
    if model.position or model.n:
        raise OptionError("the model must be empty: its rows could not be told from the topic's")
    if model.wanted.features is None or model.wanted.target is None:
        raise OptionError(
            "all members must agree on the columns before any record is read, "
            f"so give {option('target')} and {option('features')}, or {option('formula')}"
        )
    if model.options["on_invalid"] == "raise":
        raise OptionError("a bad record must not stop the daemon, so on_invalid cannot be 'raise'")


def _load(states: PartitionStates, job: dict[str, Any], until_end: bool) -> dict[int, int] | None:
    """Read the checkpoints, and refuse the wrong ones before the group is disturbed. Returns the goal."""
    options = states.options
    store = states.store
    topic = states.current_topic()
    _check_compaction(states)
    store.refresh()
    fix_start(states)

    saved = store.latest
    for each in saved.values():
        check_answerable(each.model, options.method, options.cov)  # an older state may lack what they need
        if not options.accept_changes:
            refuse_changes(changes_in(each.model.skipped, each.debezium), store.where)
    sound = validate(states, topic, saved.values())
    claim_job(states, job)
    _follow_group(states, job)
    if not until_end:
        return None
    require_answers(topic, saved, sound)
    return states.cluster.end_offsets(topic)


def _watch(states: PartitionStates, health: Health, validated: dict[int, object]) -> None:
    topic = states.current_topic()
    health.observe(states.cluster.end_offsets(topic, partial=True))
    validate_changed(states, topic, validated)


def _check_compaction(states: PartitionStates) -> None:
    states.policy = states.cluster.settings(states.topic.name).get("cleanup.policy")
    if "compact" in (states.policy or ""):
        states.meet_compaction()


def _follow_group(states: PartitionStates, job: dict[str, Any]) -> None:
    """Keep up with the other members, and keep the topics that the group writes."""
    states.store.refresh()
    check_job(states, job)
    cluster = states.cluster
    replication = states.topic.replication()
    if output := states.options.output_topic:
        cluster.ensure(output, optional=replication)
    if (letters := states.options.dead_letter_topic) and not cluster.find(letters):
        cluster.create(letters, 1, {}, replication | letter_settings(cluster.settings(states.topic.name)))


def _publish(publisher: Publisher, health: Health) -> None:
    try:
        publisher.publish()
    except errors.AuthorizationError as error:
        raise to_cluster_error(error) from error
    except errors.KafkaError as error:
        health.report("publish", f"results have not been sent: {error}")
        raise
    health.clear("publish")


@functools.cache
def _warm_up(value_format: ValueFormat, keeps_rows: bool) -> None:
    """A first run compiles the kernels. Inside the consuming loop, that would hold up the whole group."""
    rows = np.random.default_rng(0).normal(size=(3, 100))
    selector = Selector(k=4 if keeps_rows else 0)
    for turn in range(2):
        selector.update(rows[:2].T, rows[2], position=np.arange(100) + 100 * turn)
    compile_splitter()
    compile_readers(value_format)
