"""Which checkpoints a run resumes, and whether it is the same job as the run that wrote them."""

from __future__ import annotations

import contextlib
import hashlib
import json
import logging
import time
from typing import Any

from kafka import errors

from iboss_stream import Selector, Windowed
from iboss_stream._api.kinds import AnyModel
from iboss_stream._batches.batch import MALFORMED
from iboss_stream._daemon_options import DaemonOptions
from iboss_stream._errors import StateError, option
from iboss_stream._options import combination
from iboss_stream.kafka._checkpoints.frames import START
from iboss_stream.kafka._checkpoints.state_topic import StateTopic
from iboss_stream.kafka._consume.skips import bad_rows
from iboss_stream.kafka._log import log
from iboss_stream.kafka._messages.options import MessageOptions
from iboss_stream.kafka._partitions.states import MAY_CHANGE, PartitionStates, contrast

JOB = "job"
"""The mark that holds the group's name, how it reads messages, and where its results go."""


def default_group(topic: str, model: AnyModel) -> str:
    """Every release must give the same name, so an option that has its default is left out of the hash."""
    defaults = Selector().options
    own = {
        name: value
        for name, value in model.options.items()
        if value != defaults.get(name) and name not in MAY_CHANGE
    }
    digest = hashlib.sha256(json.dumps(own, sort_keys=True).encode()).hexdigest()
    return f"iboss-{topic[:228]}-{digest[:8]}"  # the name of its state topic may have 249 characters


def adopt_earlier_group(states: PartitionStates, given: DaemonOptions) -> None:
    """Up to 0.3.0 the default group was named after the topic alone. Go on in it if it has this model."""
    cluster = states.cluster
    earlier = given.in_group(f"iboss-{given.topic}"[:243])
    with contextlib.suppress(errors.AuthorizationError):  # an account may have access to only one of the two
        if given.state_topic is None and cluster.find(str(states.options.state_topic)):
            return
    try:
        if not cluster.find(str(earlier.state_topic)):
            return
        store = StateTopic(cluster, str(earlier.state_topic), states.topic, given.state_settings)
        store.refresh()
    except errors.AuthorizationError:
        return
    job = store.marks.get(JOB)
    if not store.latest or (job is not None and job.content["group"] != earlier.group):
        return
    asked = states.template.options
    # A list of clusters then meant their combinations. Such a job must stop and say so, not begin afresh.
    meant = (
        asked | {"cluster": combination(asked["cluster"])} if isinstance(asked["cluster"], list) else asked
    )
    for each in store.latest.values():
        if (other := contrast(each.model.options, asked)) and contrast(each.model.options, meant):
            log.warning("group %s is not resumed, since it was made with %s", earlier.group, other)
            return
    log.info("going on in group %s, which has this model", earlier.group)
    vars(states.options).update(vars(earlier))  # in place, since all parts of the daemon share them
    states.store = store


def fix_start(states: PartitionStates) -> None:
    """Store where counting begins or, if that is settled, check that this run asks for the same."""
    store = states.store
    start = states.options.start
    asked = start if isinstance(start, str) else start.isoformat()
    if not store.latest and START not in store.marks:
        offsets = states.cluster.start_offsets(states.topic, start)
        level = logging.WARNING if any(offsets.values()) else logging.INFO  # some records will not count
        log.log(level, "%s has no checkpoint, so counting begins afresh, at offsets %s", store.where, offsets)
        states.mark(START, {"asked": asked} | {str(n): offset for n, offset in offsets.items()})
    states.load()

    mark = store.marks.get(START)
    if mark is not None and "asked" in mark.content:
        if mark.content["asked"] == asked:
            return
        was = option("start", mark.content["asked"])
    else:
        # An earlier release did not store the option. It was another, if this one takes in more records.
        firsts = (states.starts or {}) | {number: each.first for number, each in store.latest.items()}
        offsets = states.cluster.start_offsets(states.topic, start)
        if all(offsets.get(number, first) >= first for number, first in firsts.items()):
            return
        was = "a later start"
    raise StateError(
        f"{store.where} was made with {was}, not {option('start', asked)}; "
        f"resume with the same {option('start')}, or to start afresh, {store.afresh}"
    )


def job_of(states: PartitionStates, messages: MessageOptions) -> dict[str, Any]:
    """The content of the mark."""
    options = states.options
    reading = {
        "value_format": messages.value_format,
        "columns": messages.columns and list(messages.columns),
        "delimiter": messages.delimiter,
        "schema_registry": messages.registry and repr(messages.registry),  # which shows no password
    }
    sending = {
        "output_topic": options.output_topic,
        "dead_letter_topic": options.dead_letter_topic,
        "until_end": states.holds_all,
    }
    return {"group": options.group, "reading": reading, "sending": sending}


def claim_job(states: PartitionStates, job: dict[str, Any]) -> None:
    """Make it the group's, unless rows or results would be lost by the change."""
    mark = states.store.marks.get(JOB)
    if mark is not None:
        _check_reading(states, mark.content["reading"], job["reading"])
        _check_sending(states, mark.content["sending"], job["sending"])
    if mark is None or mark.content != job:
        states.mark(JOB, job)


def check_job(states: PartitionStates, job: dict[str, Any]) -> None:
    """Of two jobs that start together, each finds the group empty. The one whose mark stands goes on."""
    mark = states.store.marks.get(JOB)
    if mark is not None and (other := contrast(mark.content["sending"], job["sending"])):
        raise _taken(states, other)


def _check_reading(states: PartitionStates, before: dict[str, Any], now: dict[str, Any]) -> None:
    if not (other := contrast(before, now)) or states.options.accept_gap:
        return
    models = [each.model for each in states.store.latest.values()]
    unread = sum(each.skipped.get(MALFORMED, 0) if each.n else bad_rows(each).total() for each in models)
    if unread:
        raise StateError(
            f"{states.store.where} was made with {other}, and has passed over {unread:,} rows that it could "
            f"not read; to read them, {states.store.afresh}, or to go on without them, "
            f"give {option('accept_gap', True)}"
        )


def _check_sending(states: PartitionStates, before: dict[str, Any], now: dict[str, Any]) -> None:
    options = states.options
    if not (other := contrast(before, now)):
        return
    if isinstance(states.template, Windowed) and before["output_topic"] != now["output_topic"]:
        raise StateError(
            f"{states.store.where} was made with {other}, and a window that has been sent is not kept for "
            f"another topic; resume with the same {option('output_topic')}, or for a second job, "
            f"{states.store.afresh}"
        )
    # Only one member publishes. One that was killed is listed until its session has timed out.
    deadline = time.monotonic() + options.session_timeout + 1
    while options.state is None and states.cluster.has_members(str(options.group)):
        if time.monotonic() > deadline:
            raise _taken(states, other)
        time.sleep(0.2)


def _taken(states: PartitionStates, other: str) -> StateError:
    return StateError(
        f"group {states.options.group!r} is running with {other}; to share its work, give the same options, "
        f"or for a second job, {states.store.afresh}"
    )
