"""`iboss-stream produce`."""

from __future__ import annotations

import contextlib
import itertools
import os
import signal
from collections import Counter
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
from iboss_stream._errors import InputError, OptionError

if TYPE_CHECKING:
    from iboss_stream._batches.batch import Batch, Remarks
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
        Option(
            help="Columns to send as text. Default: those that hold text, except from a pipe.", metavar="A,B"
        ),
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
    """Opens the first file at once, so that a wrong path creates no topic."""
    from iboss_stream._batches.batch import Columns
    from iboss_stream._batches.files_read import FilesRead
    from iboss_stream._read.files.columns import UNNAMED
    from iboss_stream._read.files.options import ReadOptions
    from iboss_stream._read.files.paths import expand
    from iboss_stream._read.files.read import read_files

    options = ReadOptions(**flags.read_options())
    if text is None and all(map(os.path.isfile, expand(files)[0])):  # a pipe can be read only once
        with contextlib.closing(read_files(files, Columns(None, None), options)) as preview:  # type: ignore[type-var]
            text = [name for name, why in next(preview).left_out.items() if why != UNNAMED]
    return _readable(read_files(files, Columns(None, None, tuple(text or ())), options, read=FilesRead()))


def _readable(batches: Iterator[Batch | Remarks]) -> Iterator[ColumnArrays]:
    """The rows without the broken ones. What could not be read is reported on stderr."""
    import numpy as np

    from iboss_stream._batches.batch import Remarks
    from iboss_stream._batches.files_read import passed_note

    counts: Counter[str] = Counter()
    firsts: dict[str, str] = {}
    try:
        for batch in batches:
            for note in (
                *batch.notes,
                *(f"not sent: column {n!r} {why}" for n, why in batch.left_out.items()),
            ):
                say(f"warning: {note}")
            if isinstance(batch, Remarks):
                if batch.passed:
                    say(f"warning: {passed_note(batch.passed)}")
                continue
            keep = np.ones(batch.size, bool)
            for fault in batch.faults:
                if fault.column is None:
                    keep[fault.rows] = False
                    kind = "rows could not be read and were not sent"
                else:
                    kind = f"cells of {fault.column!r} are not numbers and were sent as null"
                counts[kind] += len(fault.rows)
                if kind not in firsts and batch.locate is not None:
                    firsts[kind] = f" (first at {batch.locate(int(fault.rows[0]))}: {fault.values[0]!r:.120})"
            columns = {name: batch.column(index) for index, name in enumerate(batch.features)}
            columns |= {name: np.array(each.tolist(), object) for name, each in batch.labels.items()}
            if not columns:
                raise InputError("the data have no numeric column; name the columns to send with --text")
            yield {name: column[keep] for name, column in columns.items()}
    finally:
        for kind, count in counts.items():
            say(f"warning: {count:,} {kind}{firsts.get(kind, '')}")
