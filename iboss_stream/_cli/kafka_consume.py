"""`iboss-stream consume`."""

from __future__ import annotations

import dataclasses
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from iboss_stream._cli.flags import flag, with_groups
from iboss_stream._cli.kafka_display import Display
from iboss_stream._cli.kafka_flags import ConnectionFlags, RegistryFlags, pairs
from iboss_stream._cli.kafka_log import logging_to_stderr
from iboss_stream._cli.options import EstimateFlags, JsonFlag, ModelFlags, split_names
from iboss_stream._cli.output import DetailFlags, Printer
from iboss_stream._cli.overwriting import OverwriteFlag, StateOutput, check_outputs
from iboss_stream._cli.split_flags import SplitFlags
from iboss_stream._daemon_options import DaemonOptions


def _as_flag(name: str, kind: Any, panel: str, metavar: str | None, text: str) -> tuple[str, Any, None]:
    """It is None unless it is given, which leaves the option to its default."""
    return name, Annotated[kind | None, flag(panel, text, metavar, f"--{name.replace('_', '-')}")], None


DaemonFlags: Any = dataclasses.make_dataclass(
    "DaemonFlags",
    [_as_flag(each.name, **each.metadata) for each in dataclasses.fields(DaemonOptions) if each.metadata],
)


@with_groups
def consume(
    *,
    topic: Annotated[str, Option(help="The topic to read.", metavar="NAME", show_default=False)],
    until_end: Annotated[
        bool, Option("--until-end", help="Stop at the present end of the topic, and print the estimate.")
    ] = False,
    skip_invalid: Annotated[
        bool, Option("--skip-invalid", help="Let unreadable rows fail neither /healthz nor --until-end.")
    ] = False,
    model: ModelFlags,
    split: SplitFlags,
    answer: EstimateFlags,
    as_json: JsonFlag = False,
    flags: DaemonFlags,
    registry: RegistryFlags,
    save: Annotated[
        Path | None, flag("Output", "On exit, save the merged state for `show` and `report`.", "FILE")
    ] = None,
    overwrite: OverwriteFlag = False,
    connection: ConnectionFlags,
) -> None:
    """Fit a model to a Kafka topic, counting every record exactly once.

    Give --target and --features, or --formula. SIGTERM or Ctrl-C checkpoints and exits. Windows go by each
    record's timestamp unless you give --time. Without --grace, a row joins any window that is still held.
    """
    from iboss_stream import Windowed
    from iboss_stream._api.answers import implied_options
    from iboss_stream._api.kinds import model_of
    from iboss_stream.kafka import Daemon

    check_outputs([flags.state], [], save)
    if saving := save and StateOutput(save, overwrite, []):
        saving.check_topic(topic)
    template = model_of(
        {**implied_options(answer.method), **model.selector_options(), **split.split_options()}
    )
    if skip_invalid:
        template.on_invalid = "skip"
    display = Display(Printer(template, answer, DetailFlags(), as_json), as_json)
    given = vars(flags) | {
        "columns": split_names(flags.columns),
        "state_topic_config": pairs("--state-topic-config", flags.state_topic_config),
    }
    if isinstance(template, Windowed):  # a window may be forgotten before the end, so it is printed at once
        given["on_window"] = display.show_window
    elif flags.every is not None or not until_end:
        given["on_estimate"] = display.show_estimates
    daemon = Daemon(
        template,
        topic,
        bootstrap_servers=connection.bootstrap_servers,
        client=connection.client(),
        method=answer.method,
        cov=answer.cov,
        anytime=answer.anytime,
        schema_registry=registry.connect(connection.allow_plaintext),
        allow_plaintext=connection.allow_plaintext,
        **{name: value for name, value in given.items() if value is not None},
    )
    with logging_to_stderr():
        last = daemon.run(until_end=until_end)
    if until_end and not last.model.n:
        last.model.estimate()  # raises, and says why there are no rows
    if saving:
        saving.save_topic(last.model)
    if last.model.n:
        display.finish(last)
