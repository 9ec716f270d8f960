"""A model in each kind of state that can be saved, and the numbers that it must still give when opened."""

import contextlib
import copy
import functools
import operator
import tempfile
from pathlib import Path
from unittest import mock

import numpy as np
import polars as pl

import iboss_stream as ib
from tests.release.objects import WIDE, plain_data, timed_records

FITS = [("iboss", "classic"), ("refined", "classic"), ("refined", "robust"), ("refined", "cluster")]
LONG = 18_000_000  # rows x 17^2 is then past 5e9, where the refined fit begins to sketch


def narrow(**options):
    return ib.Selector(k=12, features=["a", "b"], target="y", **options)


def wide():
    return ib.Selector(k=34, sample_size=4, features=WIDE, target="y")


MODELS = {
    "plain": narrow,
    "listed": narrow,
    "merged": narrow,
    "bare": lambda: narrow(refine=False),
    "full-bare": lambda: narrow(refine=False, full=True),
    "weighted": lambda: narrow(weight="w", where="b != 4", bounds={"a": (None, 10.5)}),
    "formula": lambda: ib.Selector(k=20, formula="y ~ log(a)*b + C(g)"),
    "targets": lambda: ib.Selector(k=12, features=["a"], target=["y", "b"]),
    "responses-through-origin": lambda: ib.Selector(k=12, formula="I(y / a) + w ~ 0 + b"),
    "instrumented": lambda: ib.Selector(k=12, formula="y ~ 1 | firm | a ~ b + w"),
    "clustered": lambda: narrow(cluster="firm", weight="w"),
    "clustered-joined": lambda: narrow(cluster="firm"),
    "absorbed": lambda: narrow(absorb="firm"),
    "absorbed-clustered-merged": lambda: narrow(absorb=["g", "w"], cluster="firm"),
    "absorbed-merged": lambda: narrow(absorb=["firm", "g^w"]),
    "two-way": lambda: narrow(cluster=["firm", "g^w"]),
    "each-row-joined": lambda: narrow(cluster="_row"),
    "groups": lambda: ib.Grouped(narrow(weight="w"), "g"),
    "groups-listed": lambda: ib.Grouped(narrow(), ["g", "w"]),
    "groups-bare": lambda: ib.Grouped(narrow(refine=False), "g"),
    "groups-merged": lambda: ib.Grouped(narrow(), "g"),
    "groups-absorbed-clustered": lambda: ib.Grouped(narrow(absorb="w", cluster="firm"), "g"),
    "sums": lambda: ib.Selector(k=0, features=["a", "b"], target="y", weight="w"),
    "groups-of-sums": lambda: ib.Grouped(ib.Selector(k=0, features=["a", "b"], target="y"), "g"),
    "fading": lambda: ib.Selector(features=["a", "b"], target="y", half_life=40),
    "groups-fading-merged": lambda: ib.Grouped(
        ib.Selector(features=["a", "b"], target="y", half_life="2h", time="t"), "g"
    ),
    "windows-of-rows": lambda: ib.Windowed(narrow(), 200, 100, keep=None),
    "windows-merged": lambda: ib.Windowed(narrow(), "8h", "4h", time="t"),
    "windows-of-groups": lambda: ib.Windowed(ib.Grouped(narrow(), "g"), "8h", time="t", grace="1h"),
    "windows-clustered": lambda: ib.Windowed(narrow(cluster="firm"), "8h", "4h", time="t"),
    "lookalikes": lambda: narrow(cluster="w", where="firm != 'NÉ 1'"),
    "day-first": lambda: narrow(where="day >= 2024-01-03", timezone="Europe/Oslo"),
    "file": lambda: narrow(on_limit="skip"),
    "windows-all-kept": lambda: ib.Windowed(narrow(), "1h", time="t", grace="1h"),
    "sketched-long": wide,
    "sketched-merged": wide,
    "sketched-groups": lambda: ib.Grouped(wide(), "g"),
    "sketched-windows": lambda: ib.Windowed(wide(), "2y", "1y", time="t"),
}
"""Each makes an empty model. The words of a name say how `build` fills it."""


def rows(name, start, stop):
    if "sketched" not in name:
        records = enumerate(timed_records(start, stop), start)
        return [
            {**record, "firm": f"né {i * i % 59}", "day": f"{28 - i % 28}/1/2024"} for i, record in records
        ]
    i = np.arange(start, stop)
    X = (i[:, None] % 1009) ** 2 * np.arange(3, 20) + i[:, None] * np.arange(101, 118) ** 2
    X = X % 1009 / 1009
    # Nearly all rows are of one group, and all but the first few of one year.
    others = {"y": X.sum(axis=1) + i * 13 % 17 / 17, "g": i % 200 == 0, "t": 1_704_067_100 + i}
    return pl.DataFrame(X, schema=WIDE).with_columns(**others)


def size(name):
    return LONG if "long" in name else 6000 if "sketched" in name else 11 if name == "listed" else 600


def read_a_file(model):
    """Always the same one, which a model that has it passes over."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        Path("first.csv").write_bytes(b"a,b,y\n1,2,3\n-9999,5,6\n7,9,8\n")
        model.consume("first.csv", missing=[-9999])


def part(name, start, stop):
    model = MODELS[name]()
    if name == "file" and not start:
        read_a_file(model)
    for first in range(start, stop, 200_000):
        model.update(rows(name, first, min(first + 200_000, stop)))
    return type(model).from_bytes(model.to_bytes())  # so that no row waits in a buffer


def build(name):
    """Two limits are lowered where a state that had passed them would be too large or slow to make."""
    stop = 120 if name == "groups-listed" else size(name)
    exact_work = 5 * 10**9 if "long" in name else 0
    cluster_bytes = 0 if "joined" in name else 2**26
    with (
        mock.patch("iboss_stream._sketch.epochs.EXACT_WORK", exact_work),
        mock.patch("iboss_stream._sketch.cells.CLUSTER_BYTES", cluster_bytes),
    ):
        cuts = [0, stop * 3 // 5, stop] if "merged" in name else [0, stop]
        return functools.reduce(operator.add, map(functools.partial(part, name), cuts, cuts[1:]))


def sequels(name, model):
    """The model after more rows: read by itself, or by a new model that is merged in either order."""
    start = size(name)
    continued = copy.copy(model)
    if name == "file":
        read_a_file(continued)
    continued.update(rows(name, start, start + 300))
    if name in ("formula", "windows-of-rows", "fading"):  # no merge of these is frozen
        return {"continued": continued}
    later = part(name, start, start + 300)
    return {"continued": continued, "merged": model + later, "merged into": later + model}


def numbers(model, method, cov):
    is_single = isinstance(model, ib.Selector)
    table = model.estimate(method, cov).to_frame() if is_single else model.to_frame(method, cov)
    return plain_data(table.select("estimate", "stderr", "n").to_dict(as_series=False))


def fits_of(model):
    """The named fits that the model's options allow."""
    options = model.options
    if "~" in (options["formula"] or "").partition("|")[2]:  # instruments
        return FITS[1:2]
    if options["k"] == 0:
        return FITS[1:3]
    if not options["refine"]:
        return [FITS[0], ("full", "classic")] if options["full"] else FITS[:1]
    if options["cluster"]:
        return [*FITS[:2], FITS[3]]
    return FITS[:2] if options["absorb"] else FITS[:3]


def answers(model, fits):
    counts = {"n": model.n, "skipped": model.skipped, "filtered": model.filtered}
    return counts | {f"{method} {cov}": numbers(model, method, cov) for method, cov in fits}


def stored_answers(model):
    return {"options": plain_data(model.options), "position": model.position} | answers(model, fits_of(model))


def later_answers(name, model):
    """Where the blocks of later rows end is free to change, and so are the robust errors."""
    fits = [fit for fit in fits_of(model) if fit[1] != "robust"]
    return {how: answers(sequel, fits) for how, sequel in sequels(name, model).items()}
