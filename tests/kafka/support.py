"""Feeding a topic, running daemons against it, and the offline fit that they must equal."""

from __future__ import annotations

import contextlib
import functools
import json
import os
import re
import subprocess
import sys
import tempfile
import threading
import time
import urllib.error
import urllib.request
import uuid
from concurrent.futures import Future

import numpy as np
import pyarrow as pa
from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer, TopicPartition

import iboss_stream as ib
from iboss_stream.kafka import Daemon
from iboss_stream.kafka._client.cluster import Cluster
from iboss_stream.kafka._client.internals import NetClient

PATIENCE = 120
COMPACT_AT_ONCE = {"cleanup.policy": "compact", "segment.ms": 1, "min.cleanable.dirty.ratio": 0}
COMMAND = [sys.executable, "-m", "iboss_stream"]
_DIRECT = urllib.request.build_opener(urllib.request.ProxyHandler({}))


def wait_for(condition, what="the condition"):
    deadline = time.monotonic() + PATIENCE
    while not (found := condition()):
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        time.sleep(0.02)
    return found


def request(url, body=None):
    """The status and the body."""
    try:
        with _DIRECT.open(url, body, timeout=PATIENCE) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read()


def cli(*arguments, env=None, **options):
    command = [*COMMAND, *map(str, arguments)]
    env = os.environ | (env or {})
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=env, **options)


def arrow(columns, new=pa.ipc.new_stream):
    table, sink = pa.table(columns), pa.BufferOutputStream()
    with new(sink, table.schema) as writer:
        writer.write_table(table)
    return sink.getvalue().to_pybytes()


def least_squares(X, y):
    """The intercept, and then the slopes."""
    return np.linalg.lstsq(np.column_stack([np.ones(len(X)), X]), y)[0]


def offline_fit(X, y, k):
    """Algorithm 1 and least squares, sharing no code with the package. Only equal rows may tie."""
    free = np.full(len(X), len(X) > k)
    for column in X.T:
        for sign in (1, -1):
            left = np.flatnonzero(free)
            free[left[np.argsort(sign * column[left])[: k // (2 * X.shape[1])]]] = False
    chosen = np.flatnonzero(~free)
    slopes = least_squares(X[chosen], y[chosen])[1:]
    return chosen, y.mean() - X.mean(axis=0) @ slopes, slopes


class Feed(contextlib.ExitStack):
    """A new topic, with a note of where the broker put each good row. Closing ends its daemons."""

    def __init__(self, address, partitions=3, p=3, k=60, placement=None, configs=None):
        """`placement` lists the brokers of each partition, its leader first."""
        super().__init__()
        partitions = len(placement) if placement else partitions
        self.address, self.partitions, self.k = address, partitions, k
        self.topic = f"t-{uuid.uuid4().hex[:10]}"
        self.features = [f"z{j + 1}" for j in range(p)]
        self.columns = [*self.features, "y"]
        self.rows = {}  # (partition, offset, item): covariates and response
        self._random = np.random.default_rng(0)
        self.admin = self.enter_context(KafkaAdminClient(bootstrap_servers=address, kafka_client=NetClient))
        self.create(self.topic, partitions, configs, placement)
        self.producer = self.new_producer()

    @property
    def group(self):
        """The default one of `model()`."""
        return self.daemon().group

    @property
    def state_topic(self):
        return f"{self.group}-state"

    @functools.cached_property
    def cluster(self):
        return self.enter_context(contextlib.closing(Cluster(self.address)))

    def create(self, topic, partitions=1, configs=None, placement=None):
        shape = {"assignments": dict(enumerate(placement))} if placement else {"num_partitions": partitions}
        self.admin.create_topics({topic: {**shape, "configs": configs or {}}})
        self.admin.wait_for_topics([topic], PATIENCE * 1000)

    def delete(self, topic):
        self.admin.delete_topics([topic])

    def new_producer(self, **options):
        options = {"linger_ms": 5, "batch_size": 2**17, "kafka_client": NetClient, **options}
        options.setdefault("enable_idempotence", "transactional_id" in options)
        producer = KafkaProducer(
            bootstrap_servers=self.address, max_in_flight_requests_per_connection=1, **options
        )
        self.callback(producer.close, 5)
        return producer

    def draw(self, n):
        X = self._random.standard_t(4, (n, len(self.features)))
        return np.column_stack([X, 1 + X.sum(axis=1) + self._random.normal(size=n)])

    def record(self, row):
        return dict(zip(self.columns, row.tolist(), strict=True))

    def send(self, n, producer=None, counted=True, to=None, time=None, keys=None):
        """n messages of one JSON object, dealt to the partitions in turn."""
        rows, to = self.draw(n), to or range(self.partitions)
        sent = [
            (producer or self.producer).send(
                self.topic,
                json.dumps(
                    self.record(row) | ({"store": keys[index // len(to) % len(keys)]} if keys else {})
                ).encode(),
                partition=to[index % len(to)],
                timestamp_ms=time and int(time * 1000),
            )
            for index, row in enumerate(rows)
        ]
        for row, each in zip(rows, sent, strict=True):
            place = each.get(PATIENCE)
            if counted:
                self.rows[place.partition, place.offset, 0] = row

    def put(self, value, good=(), partition=0):
        """One message, whose good rows are given as (item, row). Returns its offset."""
        offset = self.producer.send(self.topic, value, b"key", partition=partition).get(PATIENCE).offset
        self.rows |= {(partition, offset, item): row for item, row in good}
        return offset

    def compact_away_half(self):
        """Send 200 rows to an empty topic with `COMPACT_AT_ONCE`, and wait until every other one is gone."""
        rows = self.draw(200)
        for index, row in enumerate(rows):
            key = b"key" if index % 2 else b"%d" % index
            self.producer.send(self.topic, json.dumps(self.record(row)).encode(), key)

        def compacted():
            self.put(b"[]")
            return sum(each.value != b"[]" for each in self.read(self.topic)) == 100

        wait_for(compacted)
        self.rows = {(0, index, 0): rows[index] for index in range(0, 200, 2)}

    def expire(self, partition, before):
        self.admin.delete_records({TopicPartition(self.topic, partition): before})

    def read(self, topic):
        """Every message now in a topic, in order within each partition."""
        options = {"auto_offset_reset": "earliest", "fetch_max_wait_ms": 50, "max_poll_records": 10_000}
        with KafkaConsumer(bootstrap_servers=self.address, kafka_client=NetClient, **options) as consumer:
            places = [
                TopicPartition(topic, number)
                for number in wait_for(lambda: consumer.partitions_for_topic(topic))
            ]
            consumer.assign(places)
            ends, found = consumer.end_offsets(places), []
            while any(consumer.position(place) < ends[place] for place in places):
                found += [each for some in consumer.poll(100).values() for each in some]
        return found

    def committed(self):
        found = self.admin.list_group_offsets(self.group)[self.group]
        return {place.partition: each.offset for place, each in found.items()}

    def model(self, **options):
        return ib.Selector(**{"k": self.k, "features": self.features, "target": "y", **options})

    def daemon(self, model=None, **options):
        options = {"bootstrap_servers": self.address, "session_timeout": 6, **options}
        return Daemon(self.model() if model is None else model, self.topic, **options)

    def drain(self, model=None, **options):
        return self.daemon(model, **options).run(until_end=True)

    def start(self, model=None, **options):
        """It serves rows, for `reach` to check."""
        options = {"http": 0, "http_rows": True, "checkpoint_seconds": 0.2, **options}
        return self.enter_context(Running(self.daemon(model, **options)))

    def flags(self):
        model = ["--target", "y", "--features", ",".join(self.features), "--k", self.k]
        return ["consume", "--bootstrap-servers", self.address, "--topic", self.topic, *model]

    def spawn(self, *flags):
        return self.enter_context(Process([*self.flags(), "--http", 0, "--http-rows", "--json", *flags]))

    def check(self, selector):
        """n, the selected rows and the coefficients are those of an offline fit of the same records."""
        places = sorted(self.rows)
        table = np.array([self.rows[place] for place in places])
        X, y = table[:, :-1], table[:, -1]
        assert selector.n == len(places)

        chosen, intercept, slopes = offline_fit(X, y, self.k)
        sub, estimate = selector.subdata(), selector.estimate("iboss")
        # A producer that retries can store a row twice. Either copy may be selected, so values are compared.
        named = {
            (int(s.rpartition("/")[2]), *place)
            for s, *place in zip(sub.stream, sub.position, sub.item, strict=True)
        }
        assert sorted(list(self.rows[place]) for place in named) == sorted(table[chosen].tolist())
        np.testing.assert_allclose(estimate.coef, slopes, rtol=1e-8)
        np.testing.assert_allclose(estimate.intercept, intercept, rtol=1e-8)

        if selector.options["refine"]:
            fit = selector.estimate()
            np.testing.assert_allclose([fit.intercept, *fit.coef], least_squares(X, y), rtol=1e-7)
        # The uniform sample depends on the identity of every row, not only of the extreme ones.
        offline, where = self.model(), np.array(places)
        for number in np.unique(where[:, 0]):
            own, part = where[:, 0] == number, self.model(stream=f"{self.topic}/{number}")
            part.update(X[own], y[own], position=where[own, 1], item=where[own, 2])
            offline.merge(part)
        np.testing.assert_allclose(
            selector.estimate(method="weighted").coef, offline.estimate(method="weighted").coef, rtol=1e-8
        )


class Served:
    """What can be asked of a daemon over HTTP."""

    def get(self, path):
        return json.loads(request(self.url + path)[1])

    def n(self):
        return self.get("/estimate").get("n", 0)

    def partitions(self):
        return self.get("/healthz")["partitions"]

    def selector(self):
        return ib.Selector.from_bytes(request(self.url + "/state")[1])

    def reach(self, feed):
        """Wait until it answers for all rows sent so far, and check the answer."""
        wait_for(lambda: self.n() >= len(feed.rows), f"{len(feed.rows)} rows")
        feed.check(self.selector())


class Running(Served):
    """A daemon on a thread."""

    def __init__(self, daemon):
        self.daemon, self.outcome = daemon, Future()

    def __enter__(self):
        threading.Thread(target=self._run, daemon=True).start()
        wait_for(lambda: self.daemon.url or self.outcome.done(), "the daemon to start")
        self.url = self.daemon.url or self.outcome.result()
        return self

    def __exit__(self, *_):
        self.daemon.stop()
        self.outcome.exception(PATIENCE)

    def stop(self):
        self.daemon.stop()
        return self.outcome.result(PATIENCE)

    def _run(self):
        try:
            self.outcome.set_result(self.daemon.run())
        except BaseException as error:
            self.outcome.set_exception(error)


class Process(Served):
    """A command in a process of its own, which can be killed or paused."""

    def __init__(self, arguments, env=None):
        self._out, self._err = (tempfile.TemporaryFile() for _ in range(2))  # noqa: SIM115
        command, env = [*COMMAND, *map(str, arguments)], os.environ | (env or {})
        self.process = subprocess.Popen(command, stdout=self._out, stderr=self._err, env=env)

    def __enter__(self):
        return self

    def __exit__(self, failure, *_):
        self.kill()
        if failure:
            print(self.stderr, file=sys.stderr)
        self._out.close()
        self._err.close()

    def kill(self):
        self.process.kill()
        self.process.wait()

    @property
    def stdout(self):
        return os.pread(self._out.fileno(), 2**26, 0).decode()

    @property
    def stderr(self):
        return os.pread(self._err.fileno(), 2**26, 0).decode()

    @property
    def url(self):
        return self.logged(r"serving (\S+)\n")[1]

    def logged(self, pattern):
        def found():
            running = self.process.poll() is None
            match = re.search(pattern, self.stderr)
            assert match or running, self.stderr
            return match

        return wait_for(found, pattern)
