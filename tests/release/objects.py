"""An object of every public type, to be pickled, and what each must still give when it is opened."""

import datetime as dt
import json

import numpy as np

import iboss_stream as ib

MINUTE = dt.timedelta(minutes=1)
WIDE = [f"x{j}" for j in range(17)]  # past the width at which the refined fit is always exact
NEW_ROWS = [{"a": a, "b": 1, "g": g, **dict.fromkeys(WIDE, 0.5)} for a, g in [(2.5, "v"), (None, "u")]]
METHODS = ["iboss", "weighted", "uniform", "full", "ridge", "refined"]


def records(start=0, stop=600):
    """Arithmetic, not random numbers, so that they are the same under any NumPy."""
    for i in range(start, stop):
        a, b = i * 37 % 101 / 10 + 1, i * 7 % 5
        yield {"a": None if i % 97 == 5 else a, "b": b, "g": "uvw"[i % 3], "y": a - b + i * 13 % 17 / 17}


def timed_records(start=0, stop=600):
    """One every minute, with a weight."""
    for i, record in enumerate(records(start, stop), start):
        yield {**record, "w": 1 + i % 4, "t": dt.datetime(2024, 3, 30, 20, tzinfo=dt.UTC) + i * MINUTE}


def filled(models, rows):
    for model in models.values():
        model.consume(rows())
    return models


def selectors():
    made = {
        "plain": ib.Selector(k=20, full=True),
        "formula": ib.Selector(k=30, full=True, stream="s", formula="y ~ log(a)*b + C(g)"),
    }
    return filled(made, records)


def split_models():
    def template(**options):
        return ib.Selector(k=20, features=["a", "b"], target="y", **options)

    made = {
        "grouped": ib.Grouped(template(weight="w"), by="g"),
        "windowed by time": ib.Windowed(template(), "4h", "2h", time="t", grace="10m"),
        "windowed groups": ib.Windowed(
            ib.Grouped(template(), by="g"), "1d", time="t", timezone="Europe/Oslo"
        ),
    }
    return filled(made, timed_records)


def keyed_selectors():
    common = {"k": 20, "where": "b != 4", "weight": "w"}
    made = {
        "clustered": ib.Selector(formula="y ~ a + C(g, Treatment('v'))", cluster="b^w", **common),
        "absorbing": ib.Selector(formula="y ~ a | g + b", cluster="w", **common),
    }
    return filled(made, timed_records)


def estimators():
    from iboss_stream import river, sklearn

    made = {
        "river": river.IBOSSRegressor(k=20, method="iboss"),
        "river refined": river.IBOSSRegressor(k=20, method="refined"),
        "river window": river.IBOSSRegressor(k=20, method="refined", window=100),
    }
    for model in made.values():
        for record in records():
            model.learn_one({"a": record["a"], 7: record["b"]}, record["y"])
    table = np.array([[r["a"], r["b"], r["y"]] for r in records() if r["a"] is not None])
    for method in ("iboss", "refined"):
        made[f"sklearn {method}"] = sklearn.IBOSSRegressor(k=20, method=method).fit(table[:, :2], table[:, 2])
    return made


def objects(sketched):
    """One of every type that a user can get hold of. `sketched` is a selector past its exact rows."""
    from iboss_stream.kafka import Snapshot

    made, skips = estimators() | split_models() | keyed_selectors(), []
    for name, selector in selectors().items():
        made |= {f"{name} {method}": selector.estimate(method, "classic") for method in METHODS}
        made |= {
            f"{name} selector": selector,
            f"{name} subdata": selector.subdata(),
            f"{name} sample": selector.sample(),
            f"{name} diagnostics": selector.diagnostics(),
            f"{name} summary": selector.estimate("iboss").summary(),
            f"{name} snapshot": Snapshot(selector, "events", {0: 600}, {0: ((3, 5),)}),
            f"{name} wanted": selector.wanted,
        }
    for name in ("clustered", "absorbing"):
        made[f"{name} iboss"] = made[name].estimate("iboss")
        made[f"{name} refined"] = made[name].estimate("refined", "cluster")
    ib.Selector().update(list(records(0, 9)), on_skip=skips.append)
    return made | {
        "robust": made["formula selector"].estimate("refined", "robust"),
        "asked": made["formula selector"].estimate(cov="classic", formula="y ~ 0 + b + C(g)"),
        "instrumented": made["formula selector"].estimate(formula="y ~ 1 | b ~ C(g)"),
        "test": made["plain refined"].test("a = 1", "b = -1"),
        "grouped snapshot": Snapshot(made["grouped"], "events", {0: 600}, {}),
        "window": made["windowed groups"].latest(),
        "weighted refined": made["grouped"].estimate("refined", "classic")["u"],
        "weighted hc3": made["grouped"].estimate("iboss", "hc3")["u"],
        "sketched refined": sketched.estimate("refined", "classic"),
        "skip": skips[0],
        "error": ib.InputError("no column"),
    }


def behaviour(item):
    """What the public members of an object give, with each method and its errors named."""
    if isinstance(item, ib.Selector | ib.Grouped | ib.Windowed):
        return behaviour_of_model(item)
    if isinstance(item, ib.Window):
        return {"span": [str(item.start), str(item.end), item.final], **behaviour(item.model)}
    if isinstance(item, ib.Estimate):
        predicted = np.nan_to_num(item.predict_interval(NEW_ROWS, w=1.0)).tolist()
        assert str(item.summary())
        answer = item.to_dict()
        return answer | {"predicted": predicted, "left_out": sorted(answer["left_out"]), "warnings": None}
    if isinstance(item, ib.Subdata | ib.Diagnostics):
        return item.to_dict() | {"columns": item.to_frame().columns}
    if hasattr(item, "offsets"):
        found = item.to_dict("iboss")
        plain = {key: found[key] for key in ("topic", "offsets", "gaps", "coef") if key in found}
        return plain | {"keys": dict.fromkeys(found)}
    if hasattr(item, "partial_fit"):
        found = {"params": item.get_params(), "coef": item.coef_.tolist(), "intercept": item.intercept_}
        return found | {"predicted": item.predict([[2.5, 1]]).tolist(), "n": item.estimate().n}
    if hasattr(item, "learn_one"):
        return {"n": item.n, "skipped": item.skipped, "predicted": item.predict_one({"a": 2.5, 7: 1})}
    if hasattr(item, "labels"):
        return {"features": list(item.features), "target": item.target, "labels": list(item.labels)}
    if hasattr(item, "reason"):
        return [item.row, item.reason, item.column]
    if hasattr(item, "pvalue"):
        return {"pvalue": item.pvalue}
    return "<table>" in item._repr_html_() if hasattr(item, "_repr_html_") else str(item)


def behaviour_of_model(model):
    options = model.options
    cov = "cluster" if options["cluster"] else "classic"
    if isinstance(model, ib.Selector):
        found = {"options": options, "position": model.position, **behaviour(model.estimate("iboss"))}
        return found | ({"refined": behaviour(model.estimate("refined", cov))} if options["refine"] else {})
    table = model.to_frame("refined", cov).drop("note").to_dict(as_series=False)
    found = {"options": options, "n": model.n, "skipped": model.skipped, "sizes": str(model.sizes())}
    return found | {"table": plain_data(table)}


def plain_data(value):
    return json.loads(json.dumps(value, default=str).replace("NaN", "null"))
