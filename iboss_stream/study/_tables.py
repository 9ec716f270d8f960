"""The study's results as Markdown and CSV."""

from __future__ import annotations

import csv
import io
import math
from collections import defaultdict
from collections.abc import Iterable, Sequence

from iboss_stream.study._claims import Claim
from iboss_stream.study._results import Figure, Key, Results, mean, short


def claims_table(claims: Iterable[Claim]) -> str:
    rows = [
        [
            claim.says,
            f"{claim.measured}: {_span(*claim.span)}",
            "; ".join(f"{label}: {figure}".removeprefix(": ") for label, figure in claim.figures.items()),
            str(min((figure.repetitions for figure in claim.figures.values()), default=0)),
            claim.verdict,
        ]
        for claim in claims
    ]
    return _markdown(["The paper says", "Test", "Ours ± standard error", "Repetitions", "Verdict"], rows)


def all_tables(results: Results) -> str:
    """One table for each measure: a row for each setting and a column for each method."""
    tables: dict[str, dict[tuple[int, ...], dict[str, Figure]]] = defaultdict(lambda: defaultdict(dict))
    for key, values in results.values.items():
        tables[f"{key.experiment}: {key.measure}"][key.case, key.n, key.k, key.p][key.method] = mean(values)
    parts = []
    for title, table in sorted(tables.items()):
        methods = list(next(iter(table.values())))
        rows = [
            [*map(short, setting), str(found[methods[0]].repetitions), *(str(found[m]) for m in methods)]
            for setting, found in sorted(table.items())
        ]
        parts.append(f"## {title}\n\n{_markdown(['Case', 'n', 'k', 'p', 'Repetitions', *methods], rows)}")
    return "\n".join(parts)


def as_csv(results: Results) -> str:
    text = io.StringIO()
    rows = [(*key, *mean(values)) for key, values in sorted(results.values.items())]
    csv.writer(text, lineterminator="\n").writerows([(*Key._fields, "mean", "stderr", "repetitions"), *rows])
    return text.getvalue()


def _span(low: float, high: float) -> str:
    if low == 0:
        return f"below {high:g}"
    return f"above {low:g}" if high == math.inf else f"{low:.3g} to {high:.3g}"


def _markdown(columns: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    return "".join(f"| {' | '.join(line)} |\n" for line in (columns, ["---"] * len(columns), *rows))
