"""Daemons and brokers fail at random for a long time, and the answers must equal an offline fit.

Each group meets every fault. It needs Java and Maven, and takes about 15 minutes. SOAK_FAULTS and
SOAK_SEED change the faults, and SOAK_MINUTES ends them early.
"""

from __future__ import annotations

import contextlib
import json
import os
import random
import re
import signal
import sys
import threading
import time
from collections import Counter
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor

from kafka import errors

import iboss_stream as ib
from benchmarks.harness import Table
from tests.kafka.broker import ThreeBrokers
from tests.kafka.support import PATIENCE, Feed, wait_for
from tests.kafka.windows import FOR_EVER, START, Offline

FAULTS = int(os.environ.get("SOAK_FAULTS", 200))
SEED = int(os.environ.get("SOAK_SEED", 0))
MINUTES = float(os.environ.get("SOAK_MINUTES", "inf"))
SHARES = {"daemon killed": 5, "daemon paused": 5, "rebalance": 4, "broker killed": 3, "broker frozen": 3}
FLAGS = ["--session-timeout", 3, "--checkpoint-records", 500, "--checkpoint-seconds", 1, "--every", 1]
WINDOWS = ["--by", "store", "--window", "2m", "--step", "1m", "--grace", "10s"]


class Group:
    """Two or three daemons. Faults strike the oldest, often while a newer one is joining."""

    def __init__(self, feed: Feed, name: str, *flags: object) -> None:
        self._feed = feed
        self._flags = [*FLAGS, "--group", f"{feed.group}-{name}", *flags]
        self.members = [feed.spawn(*self._flags) for _ in range(2)]

    def await_work(self) -> None:
        self.members[0].logged("reading partition|stands by")
        for each in self.members:
            assert each.process.poll() is None, f"a daemon has ended unasked:\n{each.stderr}"

    def kill(self) -> None:
        self.members.pop(0).kill()
        self.members.append(self._feed.spawn(*self._flags))

    def rebalance(self) -> None:
        if len(self.members) == 2:
            self.members.append(self._feed.spawn(*self._flags))
        else:
            leaving = self.members.pop(0)
            leaving.process.terminate()
            status = leaving.process.wait(PATIENCE)
            assert status == 0 or re.search("error: the last checkpoint", leaving.stderr), leaving.stderr


class Faults:
    """A broker's fault goes on in the background, so that those of the daemons overlap with it."""

    def __init__(self, brokers: ThreeBrokers, feed: Feed, groups: list[Group]) -> None:
        self._brokers, self._feed, self._groups = brokers, feed, groups
        self._chance = random.Random(SEED)
        self._repairs = feed.enter_context(ThreadPoolExecutor(1))
        self.repair: Future[None] = self._repairs.submit(brokers.heal)

    def run(self) -> Counter[str]:
        kinds = [kind for kind, share in SHARES.items() for _ in range(share)] * FAULTS
        del kinds[max(FAULTS, 20) :]
        self._chance.shuffle(kinds)
        deadline, caused = time.monotonic() + 60 * MINUTES, Counter[str]()
        for kind in kinds[:FAULTS]:
            if time.monotonic() > deadline:
                break
            for group in self._groups:
                group.await_work()
            time.sleep(self._chance.uniform(0, 1))
            caused[kind] += 1
            print(f"fault {caused.total()} of {FAULTS}: {kind}", file=sys.stderr, flush=True)
            self._cause(kind, self._chance.uniform(0.5, 5))
        self.repair.result()
        return caused

    def _cause(self, kind: str, seconds: float) -> None:
        if kind == "daemon paused":
            victims = [group.members[0].process for group in self._groups]
            for number, pause in ((signal.SIGSTOP, seconds), (signal.SIGCONT, 0)):
                for each in victims:
                    each.send_signal(number)
                time.sleep(pause)
        elif kind.startswith("broker"):
            self.repair.result()  # two at once would lose the quorum, and only make everyone wait
            node = self._brokers.nodes[self._chance.randint(1, 3)]
            node.kill() if kind == "broker killed" else node.freeze()
            self.repair = self._repairs.submit(self._mend, 2 * seconds - 1)
        else:
            for group in self._groups:
                group.kill() if kind == "daemon killed" else group.rebalance()

    def _mend(self, seconds: float) -> None:
        time.sleep(seconds)
        self._brokers.heal()
        wait_for(lambda: all(len(each) == 3 for each in self._brokers.in_sync(self._feed.topic, ask=1)))


def produce(feed: Feed, done: threading.Event) -> None:
    """What arrives is read back afterwards, so a send may fail or be repeated.

    A minute of event time takes some five seconds. One row in 50 is up to five minutes behind.
    """
    producer = feed.new_producer(acks="all", request_timeout_ms=3000, metadata_max_age_ms=2000)
    chance, clock = random.Random(SEED), START
    while not done.wait(0.4):
        sent, clock = [], clock + 6
        for index, row in enumerate(feed.draw(120)):
            value = json.dumps(feed.record(row) | {"store": chance.choice("abc")}).encode()
            stamp = clock - chance.uniform(0, 300 if chance.random() < 0.02 else 5)
            place = {"partition": index % feed.partitions, "timestamp_ms": int(stamp * 1000)}
            sent.append(producer.send(feed.topic, value, **place))
        for each in sent:
            with contextlib.suppress(errors.KafkaError):
                each.get()


def check_plain(feed: Feed, group: Group) -> str:
    """Raises unless each member's n, selected rows and coefficients are the offline fit's."""
    for record in feed.read(feed.topic):
        fields = json.loads(record.value)
        feed.rows[record.partition, record.offset, 0] = [fields[name] for name in feed.columns]
    for each in group.members:
        each.reach(feed)
    repeats = len(feed.rows) - len(set(map(tuple, feed.rows.values())))
    return f"{len(feed.rows):,} records ({repeats:,} stored twice), by each of {len(group.members)} members"


def check_windowed(feed: Feed, output: str) -> str:
    """Raises unless the last value under each output key has the offline n and coefficients."""
    offline = Offline(feed, size=120, step=60, grace=10, by="store")
    wait_for(lambda: offline.is_sent(output, offline.closed), "the closed windows")
    template = ib.Windowed(ib.Grouped(feed.model(), "store"), "2m", "1m", grace="10s")
    model = feed.drain(template, group=f"{feed.group}-windowed", output_topic=output).model
    assert offline.is_sent(output, offline.rows)  # with the open ones
    assert (model.n, model.skipped) == (len(feed.rows) - offline.late, {"late": offline.late})
    return f"{len(offline.rows):,} keys in {len(feed.read(output)):,} messages; {offline.late:,} late rows"


def run() -> Iterator[Table]:
    start, done = time.perf_counter(), threading.Event()
    placement, configs = [[1, 2, 3], [2, 3, 1], [3, 1, 2]] * 2, FOR_EVER | {"min.insync.replicas": "2"}
    with (
        ThreeBrokers(silence=5) as brokers,
        Feed(brokers.address, p=10, k=200, placement=placement, configs=configs) as feed,
        ThreadPoolExecutor(1) as sender,
    ):
        feed.send(6000, time=START, keys="abc")
        warm = ib.Windowed(ib.Grouped(feed.model(), "store"), "1m")
        for index, model in enumerate([feed.model(), warm]):  # or each daemon would compile the kernels
            feed.drain(model, group=f"warm-up-{index}").to_dict()
        output = f"{feed.topic}-out"
        plain, windowed = Group(feed, "plain"), Group(feed, "windowed", *WINDOWS, "--output-topic", output)
        sending = sender.submit(produce, feed, done)
        try:
            faults = Faults(brokers, feed, [plain, windowed]).run()
        finally:
            done.set()
        sending.result()
        equal = [["plain", check_plain(feed, plain)], ["windowed", check_windowed(feed, output)]]
    title = (
        f"Kafka: {faults.total()} faults on three brokers, seed {SEED}, {time.perf_counter() - start:.0f} s"
    )
    yield Table(title, ["Fault", "Times"], sorted(faults.items()))
    yield Table("Kafka: after the faults", ["Group", "Equal to the offline fit"], equal)
