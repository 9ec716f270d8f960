"""`iboss-stream produce`."""

from __future__ import annotations

import itertools
import signal
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Annotated, Literal

from typer import Argument, Option

from iboss_stream._cli.flags import flag, with_groups
from iboss_stream._cli.kafka_flags import ConnectionFlags, RegistryFlags
from iboss_stream._cli.kafka_log import logging_to_stderr
from iboss_stream._cli.options import split_names
from iboss_stream._cli.read_flags import ReadFlags
from iboss_stream._cli.terminal import say
from iboss_stream._daemon_options import check_topic_name
from iboss_stream._errors import OptionError

if TYPE_CHECKING:
    from iboss_stream.kafka._produce.encode import ColumnArrays


@dataclass(frozen=True)
class SendFlags:
    partitions: Annotated[
        int, flag("Messages", "For a topic that has to be created. Default: 1.", "N", min=1)
    ] = 1
    value_format: Annotated[
        Literal["json", "arrow", "avro"], flag("Messages", "Default: json. Avro needs --schema-registry.")
    ] = "json"
    rows_per_message: Annotated[
        int | None, flag("Messages", "Default: 1 for JSON, up to 10,000 for Arrow.", "N", min=1)
    ] = None
    compression: Annotated[
        Literal["gzip", "snappy", "lz4", "zstd"] | None, flag("Messages", "Default: none.")
    ] = None
    rate: Annotated[float | None, flag("Messages", "At most this many rows a second.", "ROWS", min=0.001)] = (
        None
    )


@dataclass(frozen=True)
class SimulationFlags:
    simulate: Annotated[
        int | None,
        flag("Simulation", "Send z1, z2, ... and y from this case of the paper.", "CASE", min=1, max=6),
    ] = None
    rows: Annotated[int | None, flag("Simulation", "Default: no end.", "N", min=0)] = None
    p: Annotated[int, flag("Simulation", "Covariates. Default: 10.", "N", "--p", min=1)] = 10
    seed: Annotated[int, flag("Simulation", "Default: 0.", "N", min=0)] = 0


@with_groups
def produce(
    files: Annotated[
        list[str] | None, Argument(help="Files, folders or - for standard input.", show_default=False)
    ] = None,
    *,
    topic: Annotated[str, Option(help="Created if it is not there.", metavar="NAME", show_default=False)],
    text: Annotated[
        str | None,
        Option(help="Further columns to send as text, though they hold numbers.", metavar="A,B"),
    ] = None,
    send: SendFlags,
    simulation: SimulationFlags,
    read: ReadFlags,
    registry: RegistryFlags,
    connection: ConnectionFlags,
) -> None:
    """Send files, or a simulated stream, to a Kafka topic."""
    from kafka.errors import KafkaError

    from iboss_stream.kafka._client.cluster import Cluster
    from iboss_stream.kafka._client.failures import to_cluster_error
    from iboss_stream.kafka._produce.encode import encoding_for
    from iboss_stream.kafka._produce.sender import Sender

    if bool(files) == (simulation.simulate is not None):
        raise OptionError("give either files to send or --simulate CASE")
    if files and simulation.rows is not None:
        raise OptionError("--rows is for --simulate; files are sent whole")
    check_topic_name(topic)
    encoding = encoding_for(
        topic, send.value_format, send.rows_per_message, registry.connect(connection.allow_plaintext)
    )
    batches = _from_files(files, split_names(text), read) if files else _simulated(simulation)
    try:
        with (
            logging_to_stderr(),
            Cluster(connection.bootstrap_servers, connection.client(), connection.allow_plaintext) as cluster,
        ):
            sender = Sender(cluster, cluster.ensure(topic, send.partitions), send.compression)
            before = signal.signal(signal.SIGTERM, signal.default_int_handler)
            try:
                sender.send(itertools.chain.from_iterable(map(encoding, batches)), send.rate)
            except KeyboardInterrupt:
                if files or simulation.rows is not None:  # only an endless stream is meant to end so
                    raise
            finally:
                signal.signal(signal.SIGTERM, before)
                print(f"Sent {sender.rows:,} rows in {sender.messages:,} messages to {topic}.")
    except KafkaError as error:
        raise to_cluster_error(error) from error


def _simulated(flags: SimulationFlags) -> Iterator[ColumnArrays]:
    from iboss_stream.study import simulate

    if flags.rows != 0 and flags.simulate is not None:
        for X, y in simulate(flags.simulate, flags.rows, flags.p, seed=flags.seed):
            yield {f"z{number}": column for number, column in enumerate(X.T, 1)} | {"y": y}


def _from_files(files: list[str], text: list[str] | None, flags: ReadFlags) -> Iterator[ColumnArrays]:
    from iboss_stream._read.files.options import ReadOptions
    from iboss_stream.kafka._produce.tables import read_tables

    options = ReadOptions(**flags.read_options())
    return read_tables(files, text or (), options, lambda remark: say(f"warning: {remark}"))
