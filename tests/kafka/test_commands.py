"""`produce` and `consume` from the command line, and the commands of docker-compose.yml."""

import io
import json
import re
import subprocess
import sys
from pathlib import Path
from urllib.parse import urlsplit

import fastavro
import numpy as np
import polars as pl
import pyarrow as pa
import pytest
import yaml

import iboss_stream as ib
from iboss_stream._read.files.options import ReadOptions
from iboss_stream.kafka._produce.encode import _avro_messages, arrow_messages, json_messages
from iboss_stream.kafka._produce.tables import read_tables
from tests.kafka.broker import Broker, free_ports
from tests.kafka.support import PATIENCE, Feed, Process, cli, wait_for

ROOT = Path(__file__).parents[2]
COMPOSE = yaml.safe_load((ROOT / "docker-compose.yml").read_text())["services"]


def produce(feed, *flags, **options):
    done = cli("produce", "--bootstrap-servers", feed.address, "--topic", feed.topic, *flags, **options)
    assert done.returncode == 0, done.stderr
    return done


def test_a_simulated_stream_goes_in_and_its_estimate_comes_out(feed, tmp_path):
    from iboss_stream.study import simulate

    encoding = ["--value-format", "arrow", "--compression", "zstd"]
    sent = produce(feed, "--simulate", 3, "--rows", 30_000, "--p", 3, *encoding)
    assert "Sent 30,000 rows" in sent.stdout
    done = cli(*feed.flags(), "--until-end", "--save", tmp_path / "state")
    assert done.returncode == 0, done.stderr
    assert "Next offsets" in done.stdout
    offline = feed.model()
    offline.consume(simulate(3, 30_000, 3))
    np.testing.assert_allclose(ib.Selector.load(tmp_path / "state").estimate().coef, offline.estimate().coef)


def test_a_file_is_sent_with_its_text_and_what_cannot_be_read_is_reported(new_feed, tmp_path):
    feed = new_feed(partitions=1)
    good = "".join(f"{index},g{index % 2},{index / 2}\n" for index in range(30))
    (tmp_path / "data.csv").write_text(f"a,g,y\n{good}1,g0,2,3,4\ntall,g1,5\ninf,,6\n")
    done = produce(feed, tmp_path / "data.csv")
    assert "Sent 32 rows in 32 messages" in done.stdout
    assert re.search(r"1 rows could not be read and were not sent \(first at .*line 32", done.stderr)
    records = [json.loads(each.value) for each in feed.read(feed.topic)]
    assert records[3] == {"a": 3, "y": 1.5, "g": "g1"}
    assert records[30:] == [{"a": "tall", "y": 5, "g": "g1"}, {"a": "inf", "y": 6, "g": None}]


def test_a_pipe_is_sent_as_json_lines(new_feed):
    feed = new_feed(partitions=1)
    done = produce(
        feed, "-", "--rows-per-message", 2, "--text", "g", input="a,g,h,zip\n1,7,x,01\n2,8,x,02\n3,9,x,03\n"
    )
    messages = [each.value for each in feed.read(feed.topic)]
    assert [len(each.splitlines()) for each in messages] == [2, 1] and "warning" not in done.stderr
    assert messages[1] == b'{"a":3,"zip":"03","g":"9","h":"x"}'


IDS = [9007199254740993, None, 7, -(2**62) - 1]
ZIPS = ["01234", "98765", None, "00501"]


@pytest.mark.parametrize("suffix", ["csv", "jsonl", "parquet"])
def test_long_ids_and_zip_codes_are_encoded_exactly(tmp_path, suffix):
    table = pl.DataFrame({"id": IDS, "zip": ZIPS, "x": [0.1, 2.0, None, 1e300], "huge": ["1" * 25] * 4})
    path = str(tmp_path / f"data.{suffix}")
    {"csv": table.write_csv, "jsonl": table.write_ndjson, "parquet": table.write_parquet}[suffix](path)
    (columns,) = read_tables([path], (), ReadOptions(), pytest.fail)
    schemas = []
    avro = list(_avro_messages(columns, lambda schema: schemas.append(json.loads(schema)) or 1))
    decoded = {
        "json": [json.loads(value) for value, _ in json_messages(columns, 1)],
        "arrow": pa.ipc.open_stream(next(arrow_messages(columns, 10))[0]).read_all().to_pylist(),
        "avro": [fastavro.schemaless_reader(io.BytesIO(value[5:]), schemas[0]) for value, _ in avro],
    }
    assert decoded == dict.fromkeys(decoded, table.to_dicts())


def test_ids_that_differ_past_a_floats_digits_reach_the_daemon_apart(new_feed, tmp_path):
    feed = new_feed(partitions=1)
    keys = [(9007199254740993, "01234"), (9007199254740992, "01234"), (9007199254740993, "1234")]
    lines = (f"{row[0]},{row[1]},{key},{code}\n" for key, code in keys for row in feed.draw(5))
    (tmp_path / "data.csv").write_text("z1,y,id,zip\n" + "".join(lines))
    produce(feed, tmp_path / "data.csv")
    assert b'"id":9007199254740993,"zip":"01234"' in feed.read(feed.topic)[0].value
    model = feed.drain(ib.Grouped(feed.model(features=["z1"]), ["id", "zip"])).model
    assert model.sizes() == dict.fromkeys(keys, 5)


def test_messages_that_the_broker_refuses_fail_the_command(feed):
    feed.create(f"{feed.topic}-small", configs={"max.message.bytes": "1000"})
    flags = ["--topic", f"{feed.topic}-small", "--simulate", 1, "--rows", 500, "--value-format", "arrow"]
    done = cli("produce", "--bootstrap-servers", feed.address, *flags)
    assert done.returncode == 1
    assert "Sent 0 rows" in done.stdout
    assert "MessageSizeTooLarge" in done.stderr


def test_wide_arrow_batches_are_cut_to_fit_a_message():
    X = np.random.default_rng(0).normal(size=(1000, 500))
    messages = list(arrow_messages({f"z{j}": column for j, column in enumerate(X.T)}, 10_000))
    assert max(len(value) for value, _ in messages) < 1_000_000
    table = pa.concat_tables(pa.ipc.open_stream(value).read_all() for value, _ in messages)
    np.testing.assert_array_equal(np.column_stack(table.columns), X)


def test_json_keeps_every_digit():
    x = np.random.default_rng(0).standard_cauchy(5000)
    lines = b"\n".join(value for value, _ in json_messages({"x": x}, 7)).splitlines()
    assert [json.loads(line)["x"] for line in lines] == x.tolist()


@pytest.mark.parametrize(
    ("config", "message"), [("topik = 'a'", "no option 'topik'"), ("topic = ", "not valid TOML")]
)
def test_a_mistake_in_the_config_file_is_named(tmp_path, config, message):
    (tmp_path / "iboss.toml").write_text(config)
    done = cli("consume", "--config", tmp_path / "iboss.toml")
    assert (done.returncode, message in done.stderr) == (1, True), done.stderr


def test_compose_publishes_only_on_loopback_and_can_scale():
    ports = [port for service in COMPOSE.values() for port in service.get("ports", ())]
    assert ports
    assert all(port.startswith("127.0.0.1:") for port in ports)
    assert COMPOSE["daemon"]["ports"] == ["127.0.0.1::8080"]
    assert "container_name" not in COMPOSE["daemon"]
    for service in COMPOSE.values():
        for name, need in service.get("depends_on", {}).items():
            assert need["condition"] != "service_healthy" or "healthcheck" in COMPOSE[name]


def test_the_image_gets_the_files_it_copies_and_drops_root():
    dockerfile, ignored = (ROOT / "Dockerfile").read_text(), (ROOT / ".dockerignore").read_text().split()
    for line in re.findall(r"^COPY (.+) \S+$", dockerfile, re.M):
        for name in line.split():
            assert (ROOT / name).exists()
            assert f"!{name}" in ignored
    assert int(re.findall(r"^USER (\d+)", dockerfile, re.M)[-1]) > 0


def test_the_commands_of_compose_work_together_with_two_daemons(feed):
    topic = f"{feed.topic}-compose"

    def start(name):
        """The service's own command and environment, with local names and addresses."""
        service = COMPOSE[name]
        assert (
            service["environment"]["IBOSS_BOOTSTRAP_SERVERS"]
            in COMPOSE["kafka"]["environment"]["KAFKA_ADVERTISED_LISTENERS"]
        )
        env = service["environment"] | {"IBOSS_BOOTSTRAP_SERVERS": feed.address, "IBOSS_TOPIC": topic}
        return feed.enter_context(Process([w.replace("0.0.0.0:8080", "0") for w in service["command"]], env))

    assert start("topic").process.wait(PATIENCE) == 0
    producer, *daemons = map(start, ("producer", "daemon", "daemon"))
    wait_for(lambda: sorted(len(each.partitions()) for each in daemons) == [1, 2])
    for each in daemons:
        wait_for(each.n)
        _, _, *check = COMPOSE["daemon"]["healthcheck"]["test"]
        check[-1] = check[-1].replace("127.0.0.1:8080", urlsplit(each.url).netloc)
        subprocess.run([sys.executable, *check], check=True, env={})
    for each in (producer, *daemons):
        each.process.terminate()
        assert each.process.wait(PATIENCE) == 0
    sent = int(re.search(r"Sent ([\d,]+) rows", producer.stdout)[1].replace(",", ""))
    env = {"IBOSS_BOOTSTRAP_SERVERS": feed.address, "IBOSS_TOPIC": topic}
    done = cli(*COMPOSE["daemon"]["command"][:-2], "--until-end", "--json", env=env)
    assert json.loads(done.stdout)["n"] == sent


def test_kafka_starts_with_the_broker_settings_of_compose(broker):
    ports = dict(zip(("19092", "9092", "9093"), free_ports(3), strict=True))
    settings = {
        name.removeprefix("KAFKA_").lower().replace("_", "."): re.sub(
            r"[\w.]*:(\d{4,5})", lambda found: f"127.0.0.1:{ports[found[1]]}", str(value)
        )
        for name, value in COMPOSE["kafka"]["environment"].items()
    }
    with Broker(settings=settings), Feed(f"127.0.0.1:{ports['19092']}") as feed:
        feed.send(150)
        feed.check(feed.drain().selector)
