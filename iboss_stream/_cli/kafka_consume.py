"""`iboss-stream consume`."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from iboss_stream import _daemon_defaults as defaults
from iboss_stream._cli.flags import with_groups
from iboss_stream._cli.kafka_display import display_for
from iboss_stream._cli.kafka_flags import ConnectionFlags, pairs
from iboss_stream._cli.kafka_log import logging_to_stderr
from iboss_stream._cli.message_flags import MessageFlags, RegistryFlags
from iboss_stream._cli.options import EstimateFlags, JsonFlag, ModelFlags
from iboss_stream._cli.output import DetailFlags, Printer, check_outputs
from iboss_stream._cli.split_flags import SplitFlags


def _state(text: str, *names: str, metavar: str | None = None) -> Any:
    return Option(*names, help=text, metavar=metavar, rich_help_panel="Group and state", show_default=False)


def _out(text: str, metavar: str) -> Any:
    return Option(help=text, metavar=metavar, rich_help_panel="Output", show_default=False)


@dataclass(frozen=True)
class DaemonFlags:
    """Named as the arguments of `Daemon`, and left to its defaults unless they are given."""

    group: Annotated[
        str | None, _state("Daemons of one group share the work. Default: iboss-TOPIC.", metavar="NAME")
    ] = None
    state_topic: Annotated[str | None, _state("For checkpoints. Default: GROUP-state.", metavar="NAME")] = (
        None
    )
    state_topic_config: Annotated[
        list[str] | None,
        _state("A setting for a new state topic, or replication.factor. Repeatable.", metavar="NAME=VALUE"),
    ] = None
    start: Annotated[
        str | None,
        _state("Where a new group begins: earliest (the default), latest, or an ISO time.", metavar="WHEN"),
    ] = None
    state: Annotated[
        Path | None, _state("Checkpoint to a file instead: one daemon, read access only.", metavar="FILE")
    ] = None
    checkpoint_seconds: Annotated[
        float | None, _state(f"Default: {defaults.CHECKPOINT_SECONDS:g}.", metavar="SECONDS")
    ] = None
    checkpoint_records: Annotated[
        int | None,
        _state(
            f"Checkpoint sooner after this many messages. Default: {defaults.CHECKPOINT_RECORDS:,}.",
            metavar="N",
        ),
    ] = None
    accept_gap: Annotated[
        bool, _state("Go on past records that expired or cannot be read, and report the gap.", "--accept-gap")
    ] = False
    session_timeout: Annotated[
        float | None,
        _state(
            f"Until a silent member is replaced. Default: {defaults.SESSION_TIMEOUT:g}.", metavar="SECONDS"
        ),
    ] = None
    stuck_after: Annotated[
        float | None,
        _state(
            f"Until no progress fails /healthz or --until-end. Default: {defaults.STUCK_AFTER:g}.",
            metavar="SECONDS",
        ),
    ] = None
    every: Annotated[
        float | None,
        _out(
            f"Refresh the estimate. Default: {defaults.EVERY:g}; with --until-end, only at the end.",
            "SECONDS",
        ),
    ] = None
    output_topic: Annotated[str | None, _out("Also send the estimates here, as JSON.", "NAME")] = None
    dead_letter_topic: Annotated[str | None, _out("Send messages with skipped rows here.", "NAME")] = None
    http: Annotated[
        str | None,
        _out(f"Serve the report, estimates and metrics. Default host: {defaults.HTTP_HOST}.", "[HOST:]PORT"),
    ] = None

    def keywords(self) -> dict[str, Any]:
        """The arguments of `Daemon` for the flags that were given."""
        given = vars(self) | {"state_topic_config": pairs("--state-topic-config", self.state_topic_config)}
        return {name: value for name, value in given.items() if value is not None}


@with_groups
def consume(
    *,
    topic: Annotated[str, Option(help="The topic to read.", metavar="NAME", show_default=False)],
    until_end: Annotated[
        bool, Option("--until-end", help="Stop at the present end of the topic, and print the estimate.")
    ] = False,
    model: ModelFlags,
    split: SplitFlags,
    answer: EstimateFlags,
    as_json: JsonFlag = False,
    messages: MessageFlags,
    registry: RegistryFlags,
    flags: DaemonFlags,
    save: Annotated[
        Path | None, _out("On exit, save the merged state for `show` and `report`.", "FILE")
    ] = None,
    connection: ConnectionFlags,
) -> None:
    """Fit a model to a Kafka topic, counting every record exactly once.

    Give --target and --features, or --formula. SIGTERM or Ctrl-C checkpoints and exits. Windows go by each
    record's timestamp unless you give --time, and their default grace is a minute, or a step if shorter.
    """
    from iboss_stream._api.answers import implied_options
    from iboss_stream._api.kinds import model_of
    from iboss_stream.kafka import Daemon

    check_outputs([save, flags.state], [])
    template = model_of(
        {**implied_options(answer.method), **model.selector_options(), **split.split_options()}
    )
    display = display_for(template, Printer(template, answer, DetailFlags(), as_json), as_json)
    only_at_end = until_end and flags.every is None
    daemon = Daemon(
        template,
        topic,
        bootstrap_servers=connection.bootstrap_servers,
        client=connection.client(),
        method=answer.method,
        cov=answer.cov,
        anytime=answer.anytime,
        schema_registry=registry.connect(),
        **display.callbacks(only_at_end),
        **messages.keywords(),
        **flags.keywords(),
    )
    with logging_to_stderr():
        last = daemon.run(until_end=until_end)
    if save is not None:
        last.model.save(save)
    if last.model.n:
        display.finish(last)
    elif until_end:
        last.model.estimate()  # raises, and says why there are no rows
