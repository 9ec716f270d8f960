"""Two daemons, a million records and 50 kills, against an offline fit. Needs Java and Maven."""

from __future__ import annotations

import random
import threading
import time
from collections.abc import Iterator

from benchmarks.harness import Table
from tests.kafka.broker import Broker
from tests.kafka.support import Feed, Process, wait_for

KILLS = 50
RECORDS = 1_000_000
FLAGS = ["--session-timeout", 2, "--checkpoint-records", 2000, "--checkpoint-seconds", 0.2]


def kill_one(feed: Feed, members: list[Process], chance: random.Random) -> None:
    """Send a share of the records, and kill -9 a member at some moment during or soon after."""
    wait_for(lambda: all(each.partitions() for each in members), "both members to be reading")
    victim = members.pop(chance.randrange(len(members)))
    killer = threading.Timer(chance.uniform(0, 1.5), victim.kill)
    killer.start()
    feed.send(RECORDS // KILLS)
    killer.join()
    members.append(feed.spawn(*FLAGS))


def run() -> Iterator[Table]:
    start, chance = time.perf_counter(), random.Random(0)
    with Broker() as broker, Feed(broker.address, partitions=3, p=10, k=1000) as feed:
        members = [feed.spawn(*FLAGS) for _ in range(2)]
        for _ in range(KILLS):
            kill_one(feed, members, chance)
        for each in members:
            each.reach(feed)  # raises unless n, the selected rows and the coefficients are the offline fit's
        counted = [each.n() for each in members]
    yield Table(
        "Kafka: kill -9 at random moments, three partitions on two members",
        ["Kills", "Records sent", "Counted, by each member", "Rows and coefficients", "Seconds"],
        [
            [
                KILLS,
                f"{len(feed.rows):,}",
                " and ".join(f"{n:,}" for n in counted),
                "equal to the offline fit",
                round(time.perf_counter() - start),
            ]
        ],
    )
