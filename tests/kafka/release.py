"""What a daemon serves, sends and stores. `python -m tests.kafka.release FOLDER` freezes what it stores."""

import base64
import json
import sys
from collections import defaultdict
from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families

import iboss_stream as ib
from tests.kafka.broker import Broker
from tests.kafka.support import Feed, request, wait_for
from tests.kafka.windows import FOR_EVER, START

TOPIC = "released"
WINDOWED_TOPIC = "released-windows"
"""A row's identity holds the name of its topic, so the frozen states fit no other."""
ROUTES = {
    "/estimate": None,
    "/estimate?method=weighted&cov=hc3": None,
    "/estimate?method=best": None,
    "/predict": b'{"z1": 1, "z2": 2, "z3": 3}',
    "/predict?interval=confidence&level=0.9": b'[{"z1": 1, "z2": 2, "z3": 3}]',
    "/subdata": None,
    "/diagnostics": None,
    "/healthz": None,
    "/metrics": None,
    "/state": None,
    "/": None,
}
GROUP_ROUTES = {
    "/groups": None,
    "/windows": None,
    "/estimate?key=north": None,
    "/estimate?key=west": None,
    "/predict?key=north": b'{"z1": 1, "z2": 2, "z3": 3}',
    "/predict?interval=prediction": b'[{"z1": 1, "z2": 2, "z3": 3, "store": "south"}]',
    "/subdata?key=north": None,
    "/diagnostics?key=north": None,
    "/groups?start=2024-05-01T00:01:00Z": None,
    "/estimate?key=north&start=2024-05-01T00:01:00Z": None,
    "/estimate?start=2024-05-01T00:01:01Z": None,
}
"""Asked of a daemon with groups, or with groups in windows, besides `ROUTES`."""
STORES = ("north", "south")


def fifty_rows(feed, partition, first):
    """Arithmetic, not random numbers, so that they are the same under any NumPy. Item 7 is bad.

    Returns the records, and the good rows as (item, row).
    """
    i = np.arange(first, first + 50) * feed.partitions + partition
    X = np.column_stack([i * 7919 % 10007, i * 104729 % 10009, i * i % 10037]) / 1000
    rows = np.column_stack([X, 1 + X @ [1, -2, 3] + i * 13 % 17 / 17])
    records = [feed.record(row) for row in rows]
    records[7]["z2"] = "tall"
    return records, [(item, row) for item, row in enumerate(rows) if item != 7]


def fill(feed, start, stop):
    for partition in range(feed.partitions):
        for first in range(start, stop, 50):
            records, good = fifty_rows(feed, partition, first)
            feed.put(json.dumps(records).encode(), good, partition)


def fill_minutes(feed, minutes):
    """One message a minute in each partition. Returns the good rows by minute and store."""
    rows = defaultdict(list)
    for partition in range(feed.partitions):
        for minute in range(minutes):
            records, good = fifty_rows(feed, partition, 50 * minute)
            value = json.dumps([each | {"store": STORES[item % 2]} for item, each in enumerate(records)])
            time_ms = int(START + 60 * minute + 30) * 1000
            feed.producer.send(feed.topic, value.encode(), b"key", None, partition, time_ms).get(60)
            for item, row in good:
                rows[minute, STORES[item % 2]].append(row)
    return rows


def grouped(feed, **options):
    return ib.Grouped(feed.model(**options), "store")


def windowed(feed, **options):
    return ib.Windowed(grouped(feed, **options), "1m", grace="10s")


def windowed_feed(address):
    return Feed(address, partitions=2, k=24, configs=FOR_EVER)


def rename(feed, topic):
    feed.topic = topic
    feed.create(topic, feed.partitions, FOR_EVER)


def answers(member, routes):
    found = {}
    for path, body in routes.items():
        status, text = request(member.url + path, body)
        found[path] = {
            "status": status,
            "json": dict.fromkeys(json.loads(text)) if text[:1] == b"{" else None,
        }
    return found


def metrics(member):
    families = text_string_to_metric_families(request(member.url + "/metrics")[1].decode())
    return {s.name: " ".join([each.type, *sorted(s.labels)]) for each in families for s in each.samples}


def first_dead_letter(feed, topic):
    letter = min(feed.read(topic), key=lambda each: each.key)
    return {"key": letter.key.decode(), "headers": {name: value.decode() for name, value in letter.headers}}


def surface(feed):
    """Run a daemon on a filled topic. Its name is replaced by TOPIC in what comes back."""
    output, dead = f"{feed.topic}-out", f"{feed.topic}-dead"
    member = feed.start(every=0.05, output_topic=output, dead_letter_topic=dead)
    wait_for(lambda: member.n() == len(feed.rows))
    found = {"routes": answers(member, ROUTES), "metrics": metrics(member)}
    sent = wait_for(lambda: [m for m in feed.read(output) if json.loads(m.value)["n"] == len(feed.rows)])[0]
    member.stop()
    found["output"] = {"key": sent.key.decode(), "value": dict.fromkeys(json.loads(sent.value))}
    found["dead letter"] = first_dead_letter(feed, dead)
    return json.loads(json.dumps(found).replace(feed.group, "iboss-TOPIC").replace(feed.topic, "TOPIC"))


def split_surface(feed, model, group):
    """The same for `grouped` or `windowed`, on a topic that holds four minutes."""
    output, dead = f"{group}-out", f"{group}-dead"
    options = {"group": group, "every": 0.05, "output_topic": output, "dead_letter_topic": dead}
    last = feed.drain(model, **options)
    messages = {each.key.decode(): json.loads(each.value) for each in feed.read(output)}
    member = feed.start(model, **options)
    wait_for(lambda: len(member.partitions()) == feed.partitions)
    found = {
        "routes": answers(member, ROUTES | GROUP_ROUTES),
        "groups": sorted(member.get("/groups")["groups"], key=lambda each: each["n"]),
        "windows": member.get("/windows").get("windows"),
        "metrics": metrics(member),
        "snapshot": [dict.fromkeys(each) for each in last.to_dict()["results"]],
        "output": {
            key: {"n": value["n"], "final": value.get("final"), "value": dict.fromkeys(value)}
            for key, value in messages.items()
        },
        "dead letter": first_dead_letter(feed, dead),
    }
    member.stop()
    return json.loads(json.dumps(found).replace(group, "GROUP").replace(feed.topic, "TOPIC"))


def stored_by_group(feed, group):
    """A group's committed offsets, and its state topic as compaction would leave it."""
    offsets = feed.admin.list_group_offsets(group)[group]
    compacted = {each.key: each for each in feed.read(f"{group}-state")}
    return {
        "offsets": {place.partition: [each.offset, each.metadata] for place, each in offsets.items()},
        "state topic": [
            {
                "key": each.key.decode(),
                "headers": each.headers,
                "value": each.value and base64.b64encode(each.value).decode(),
            }
            for each in compacted.values()
        ],
    }


def freeze(folder):
    folder.mkdir()  # a frozen release is never written again
    frozen = {}
    with Broker() as broker:
        with Feed(broker.address, partitions=2) as feed:
            rename(feed, TOPIC)
            fill(feed, 0, 200)
            model = feed.model(on_invalid="skip")  # one row in fifty is bad
            feed.drain(model)
            frozen["group"] = stored_by_group(feed, feed.group)
            feed.drain(model, state=folder / "state-file.bin")
        with windowed_feed(broker.address) as feed:
            rename(feed, WINDOWED_TOPIC)
            fill_minutes(feed, 4)
            model = windowed(feed, on_invalid="skip")
            feed.drain(model, group="by-minute", output_topic="by-minute-out")
            frozen["windowed-group"] = stored_by_group(feed, "by-minute")
            feed.drain(model, state=folder / "windowed-state-file.bin")
    for lock in folder.glob("*.lock"):
        lock.unlink()
    for name, data in frozen.items():
        (folder / f"{name}.json").write_text(json.dumps(data, indent=1) + "\n")


if __name__ == "__main__":
    freeze(Path(sys.argv[1]))
