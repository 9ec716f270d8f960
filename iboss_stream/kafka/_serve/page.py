"""The daemon's page: the report, between a line on the daemon's health and a table of its partitions."""

from __future__ import annotations

import html
import math
import time
from collections.abc import Iterable
from datetime import UTC, datetime
from functools import lru_cache, partial

from iboss_stream._errors import OptionError
from iboss_stream.kafka._consume.health import Health
from iboss_stream.kafka._partitions.partition import Partition
from iboss_stream.kafka._partitions.states import PartitionStates
from iboss_stream.kafka._serve.routes import Query
from iboss_stream.kafka._serve.view import NotFoundError, View

# The report has these rules too. This page stands in for it, and needs no extra.
_WAITING_PAGE = """<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>iboss-stream</title>
<style>
body { font: 15px/1.45 system-ui, sans-serif; color: #1c1c1c; background: #fff; }
body { max-width: 1080px; margin: 1.5rem auto; padding: 0 1rem; }
h1 { font-size: 1.5rem; margin: 0; }
.warning { border-left: 4px solid #d55e00; background: #fdf3ec; padding: .4rem .7rem; }
</style>
</head>
<body>
%s
</body>
</html>
"""
_STYLE = """<style>
#status { border-bottom: 1px solid #e3e3e3; margin-bottom: 1rem; padding-bottom: .5rem; }
#status dl { display: flex; flex-wrap: wrap; gap: 0 1.2rem; margin: 0; }
#status dt, #status dd { display: inline; margin: 0; font-size: .85rem; overflow-wrap: anywhere; }
#status dt { color: #595959; margin-right: .3rem; }
#partitions { overflow: auto; max-height: 24rem; }
#partitions table { border-collapse: collapse; width: 100%; font-variant-numeric: tabular-nums; }
#partitions th, #partitions td { padding: .15rem .4rem; text-align: right; white-space: normal; }
#partitions th { background: #f4f4f4; }
</style>"""
_HEADINGS = ("Partition", "Read by", "Next offset", "Lag", "Last record read")


def report_page(states: PartitionStates, health: Health, view: View, query: Query) -> str:
    """A report is drawn once for each snapshot. Lag and health change while it does not."""
    from iboss_stream.report import render

    options = states.options
    view.render = view.render or lru_cache(8)(
        partial(
            render,
            view.snapshot.model,
            method=options.method,
            cov=options.cov,
            anytime=bool(options.anytime),
            refresh=options.every,
            rows=options.http_rows,
            links=True,
        )
    )
    key = tuple(filter(None, query.getall("key", ())))  # the page's form may be sent empty
    try:
        return _with_status(view.render(key=key or None, target=query.get("target")), states, health)
    except OptionError as error:  # the method and the errors were checked at the start
        raise NotFoundError(str(error)) from None


def waiting_page(states: PartitionStates, health: Health, reason: str) -> str:
    body = (
        f'<h1>No report yet</h1>\n<p>error: {html.escape(reason)}</p>\n<p><a href="?">The whole topic</a></p>'
    )
    return _with_status(_WAITING_PAGE % body, states, health)


def _with_status(page: str, states: PartitionStates, health: Health) -> str:
    offsets = states.offsets()
    ends = health.ends
    lags = {number: max(ends[number] - offset, 0) for number, offset in offsets.items() if number in ends}
    problems = health.problems()
    is_lag_known = lags.keys() >= set(states.topic.partitions)
    facts = {
        "Topic": states.options.topic,
        "Consumer group": states.options.group or "none",
        "Health": "unhealthy" if problems else "healthy",
        "Lag": f"{sum(lags.values()):,} offsets" if is_lag_known else "not known yet",
        "Updated": datetime.now(UTC).strftime("%Y-%m-%d %H:%M:%S UTC"),
    }
    rows = (_cells(n, states.owned.get(n), offsets.get(n), lags.get(n)) for n in states.topic.partitions)
    top = [
        "<body>",
        f'{_STYLE}<section id="status" aria-label="The daemon"><dl>',
        *(f"<div><dt>{name}</dt>{_each('dd', [value])}</div>" for name, value in facts.items()),
        "</dl>",
        *(f'<p class="warning">{html.escape(text[:1].upper() + text[1:])}</p>' for text in problems),
        "</section>",
    ]
    bottom = [
        f'<h2>Partitions</h2><div id="partitions"><table><thead><tr>{_each("th", _HEADINGS)}</tr></thead>',
        *(f"<tr>{_each('td', cells)}</tr>" for cells in rows),
        "</table></div>",
        "<small>The fits above may be a few seconds older, as they take a while to draw.</small>",
        "</body>",
    ]
    # Users' text is escaped, so these tags are the real ones.
    return page.replace("<body>", "\n".join(top)).replace("</body>", "\n".join(bottom))


def _cells(number: int, own: Partition | None, offset: int | None, lag: int | None) -> list[str]:
    """Another member's partition is known only as of its checkpoint."""
    read_at = None if own is None else own.read_at
    return [
        str(number),
        "this member" if own is not None else "not this member",
        "n/a" if offset is None else f"{offset:,}",
        "n/a" if lag is None else f"{lag:,}",
        "n/a" if read_at is None else f"{math.floor(time.monotonic() - read_at):,} s ago",
    ]


def _each(tag: str, texts: Iterable[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)
