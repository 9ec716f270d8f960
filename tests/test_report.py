import re
from html.parser import HTMLParser

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import iboss_stream as ib
from iboss_stream.report import figures, render
from tests.browser import chromium
from tests.command import app
from tests.oracle import linear_data, ols


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], []
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text.append(data.strip())


def bars_of(figure):
    """The ends of each row's interval in the first panel."""
    return np.array(figure.axes[0].collections[0].get_segments())[:, :, 0]


def test_the_page_is_self_contained_and_names_stay_text():
    names = ["<script>alert(1)</script>", "$\\frac{$", "{{ 7 * 7 }}"]
    sel = ib.Selector(features=names, target="</title><img src=x>", full=True, stream="<i>")
    X, y = linear_data(5000, 3)
    y[3] = np.nan
    sel.update(X, y)
    page = Page(render(sel))
    assert {*names, "refined", "iboss", "weighted", "uniform", "missing", "4,999"} <= set(page.text)
    assert f"{sel.estimate('weighted').coef[1]:.5g}" in page.text
    assert not {"script", "link", "i"} & {tag for tag, _ in page.tags}
    assert [found["src"][:22] for tag, found in page.tags if "src" in found] == [
        "data:image/png;base64,"
    ] * 11


@pytest.mark.parametrize(("n", "options"), [(1, {}), (3, {"full": True}), (2000, {"sample_size": 0})])
def test_a_thin_state_still_has_a_page(n, options):
    sel = ib.Selector(**options)
    sel.update(*linear_data(n, 3))
    assert f"{n:,}" in Page(render(sel)).text


def test_figures_draw_the_selected_rows_over_the_sample():
    sel = ib.Selector(k=50)
    sel.update(*linear_data(2000, 2))
    drawn = figures(sel)
    below, above = drawn["covariates"].axes[1].lines
    assert above.get_xdata().tolist() == sel.subdata().X[:, 1].tolist()
    assert below.get_ydata().tolist() == sel.sample().y.tolist()
    assert bars_of(drawn["coefficients"])[0].tolist() == sel.estimate().conf_int()[0].tolist()


def test_each_block_is_drawn_with_the_slope_of_its_own_rows():
    X, y = linear_data(3000, 2)
    y += X[:, 1] * np.linspace(0, 3, 3000)
    late = np.arange(3000) >= 2900
    sel = ib.Selector(features=["steady", "drifts", "late"])
    sel.update(np.column_stack([X, late]), y)
    _, panel = figures(sel)["along_stream"].axes  # only one block can estimate the late dummy
    oracles = [ols(X[at : at + 256], y[at : at + 256]) for at in range(0, 2816, 256)]
    assert panel.lines[0].get_xdata()[:2].tolist() == [128, 384]
    assert panel.lines[0].get_ydata()[:-1] == pytest.approx([fit.params[2] for fit in oracles])
    half = np.diff(np.array(panel.collections[0].get_segments())[:-1, :, 1])[:, 0] / 2
    unit = np.sqrt([fit.normalized_cov_params[2, 2] for fit in oracles])
    assert half == pytest.approx(1.961 * sel.estimate("refined").sigma2 ** 0.5 * unit, rel=1e-3)
    text = " ".join(Page(render(sel)).text)
    assert f"{sel.estimate(cov='classic').too_narrow['drifts']:.1f} times the classic error" in text
    assert "2 of the 3 slopes are drawn" in text


def test_a_slope_far_from_the_refined_one_is_marked():
    X, y = linear_data(20_000, 2)
    sel = ib.Selector()
    sel.update(X, y + X[:, 0] ** 3)
    text = Page(render(sel)).text
    assert f"{sel.estimate('iboss').coef[0]:.5g} *" in text and f"{sel.estimate().coef[0]:.5g}" in text


@pytest.mark.parametrize(
    ("asked", "errors"),
    [({}, "robust"), ({"cov": "classic"}, "classic"), ({"method": "iboss", "cov": "hc3"}, "HC3")],
)
def test_the_page_and_its_plots_use_the_method_and_errors_of_the_answer(asked, errors):
    stores = fed(ib.Grouped(template(k=50), "store"), sales(["a", "b"]))
    total, drawn = stores.total().estimate(**asked), figures(stores, **asked)
    assert bars_of(drawn["coefficients"])[0] == pytest.approx(total.conf_int()[0])
    bars = bars_of(drawn["across_groups"])
    assert bars == pytest.approx(np.array([fit.conf_int()[0] for fit in stores.estimate(**asked).values()]))
    text = " ".join(Page(render(stores, **asked)).text)
    assert f"The answer is the {total.method} fit, with {errors} errors" in text
    assert f"{stores.total().estimate('iboss').coef[0]:.5g}" in text


@pytest.mark.parametrize("split", [lambda model: model, lambda model: ib.Grouped(model, "store")])
def test_without_kept_rows_the_page_has_the_answer_and_says_what_it_lacks(split):
    frame = sales(["a", "b"])
    model = fed(split(template(k=0)), frame)
    text = Page(render(model)).text
    assert f"{ols(frame.x.to_numpy(), frame.y.to_numpy()).params[1]:.5g}" in text
    assert "keeps no rows" in " ".join(text) and not {"covariates", "residuals"} & set(figures(model))


def test_the_errors_named_are_those_of_the_windows_drawn_even_if_the_latest_has_few_rows():
    model = fed(ib.Windowed(template(), 100), sales(["a"], rows=305))
    assert "intervals from robust errors or classic errors" in " ".join(Page(render(model)).text)


def test_a_penalised_answer_has_a_page_without_intervals():
    stores = fed(ib.Grouped(template(k=50), "store"), sales(["a", "b"]))
    assert "The answer is the ridge fit, with no errors" in " ".join(
        Page(render(stores, method="ridge")).text
    )


def sales(keys, hours=6, rows=3000):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=rows), "store": rng.choice(keys, rows)})
    frame["ts"] = pd.Timestamp("2024-03-01", tz="UTC") + pd.to_timedelta(np.arange(rows) * hours / rows, "h")
    return frame.assign(y=frame.x * frame.ts.dt.hour + rng.normal(size=rows))


def fed(model, frame):
    model.update(frame)
    return model


def template(**options):
    return ib.Selector(features=["x"], target="y", **options)


def test_groups_are_drawn_with_the_slopes_and_intervals_of_their_own_rows():
    frame = sales(["a", "b", "c"])
    (panel,) = figures(fed(ib.Grouped(template(), "store"), frame), cov="classic")["across_groups"].axes
    oracles = [ols(rows.x.to_numpy(), rows.y.to_numpy()) for _, rows in frame.groupby("store")]
    assert [label.get_text() for label in panel.get_yticklabels()] == ["a", "b", "c"]
    assert panel.collections[1].get_offsets()[:, 0].tolist() == pytest.approx(
        [fit.params[1] for fit in oracles]
    )
    bars = np.array(panel.collections[0].get_segments())[:, :, 0]
    assert bars == pytest.approx(np.array([fit.conf_int()[1] for fit in oracles]))


def test_windows_are_drawn_at_their_ends_and_a_wild_time_does_not_squeeze_them():
    frame = sales(["a"])
    frame.loc[[5, 900], "ts"] = pd.to_datetime(["1970-01-01", "2030-01-01"], utc=True)
    model = fed(ib.Windowed(template(), "1h", time="ts"), frame)
    (panel,) = figures(model, cov="classic")["over_time"].axes
    honest = frame.drop([5, 900])
    oracles = [ols(rows.x.to_numpy(), rows.y.to_numpy()) for _, rows in honest.groupby(honest.ts.dt.hour)]
    assert [end.hour for end in panel.lines[0].get_xdata()] == [1, 2, 3, 4, 5, 6]
    assert panel.lines[0].get_ydata() == pytest.approx([fit.params[1] for fit in oracles])
    bars = np.array(panel.collections[0].get_segments())[:, :, 1]
    assert bars == pytest.approx(np.array([fit.conf_int()[1] for fit in oracles]))
    assert "Of the 8 windows held, the plots show the 6" in render(model)


@pytest.mark.parametrize("grace", [None, "1m"])
def test_a_window_that_is_not_yet_full_is_marked_and_each_has_its_intercept(grace):
    frame = sales(["a"])
    frame["y"] += 100 * (1 + frame.ts.dt.hour)
    model = fed(ib.Windowed(template(), "1h", time="ts", grace=grace), frame)
    (panel,) = figures(model)["over_time"].axes
    (hollow,) = (line for line in panel.lines if line.get_markerfacecolor() == "white")
    assert [end.hour for end in hollow.get_xdata()] == [6]
    text = Page(render(model)).text
    assert sum(each.endswith(", not yet full") for each in text) == 1
    before = frame[frame.ts.dt.hour == 4]
    assert text.index("The window before") < text.index(slope_text(before)) < text.index("Over time")
    first = frame[frame.ts.dt.hour == 0]
    intercept = ols(first.x.to_numpy(), first.y.to_numpy()).params[0]
    shown = [float(each) for each in text if re.fullmatch(r"\d+\.\d+", each)]
    assert pytest.approx(intercept, rel=1e-3) in shown


def test_keys_stay_text_on_the_page_and_in_the_plots():
    keys = ["<script>a()</script>", "$\\frac{$", "_hidden", "{{ 7 * 7 }}"]
    frame = sales(keys).rename(columns={"store": "<i>"})
    model = fed(ib.Windowed(ib.Grouped(template(), "<i>"), "2h", time="ts"), frame)
    page, drawn = Page(render(model)), figures(model)
    tags = [tag for tag, _ in page.tags]
    assert {*keys, "<i>"} <= set(page.text) and "i" not in tags and tags.count("script") == 1
    for labels in (
        drawn["over_time"].legends[0].get_texts(),
        drawn["across_groups"].axes[0].get_yticklabels(),
    ):
        assert {label.get_text() for label in labels} == set(keys)
        assert not any(label.get_parse_math() for label in labels)


def test_only_the_largest_groups_are_drawn_and_the_page_says_so():
    model = fed(ib.Grouped(template(), "store"), sales([*map(str, range(60)), *["99"] * 20]))
    text = " ".join(Page(render(model)).text)
    assert "Only the 40 largest of 61 groups are drawn" in text and " 99 " in text


@pytest.mark.parametrize(("links", "most"), [(False, 5000), (True, 500)])
def test_the_largest_groups_are_listed_up_to_the_stated_number(links, most):
    rows = np.arange(6 * (most + 1) - 1)  # the last group is one row short
    frame = pd.DataFrame({"x": np.sin(rows), "y": np.cos(rows), "store": [f"s{at}" for at in rows // 6]})
    page = render(fed(ib.Grouped(template(k=0), "store"), frame), links=links)
    assert f"The {most:,} largest of {most + 1:,} groups are listed" in page
    assert set(re.findall(r"<b>s(\d+)</b>", page)) == set(map(str, range(most)))
    assert ('href="?key=s7&amp;"' in page) == links


def slope_text(rows, target="y"):
    return f"{ols(rows.x.to_numpy(), rows[target].to_numpy()).params[1]:.5g}"


def test_the_page_leads_with_the_answer_and_compares_methods_further_down():
    frame = sales(["a", "b"])
    text = Page(render(fed(ib.Grouped(template(k=50), "store"), frame))).text
    places = [text.index(each) for each in (slope_text(frame), "By store", "Other methods", "iboss")]
    assert places == sorted(places)


def test_a_group_has_its_own_page_of_the_latest_window_in_which_it_has_rows():
    frame = sales([3, 4])
    frame = frame[(frame.store == 4) | (frame.ts.dt.hour < 4)]
    model = fed(ib.Windowed(ib.Grouped(template(), "store"), "1h", time="ts"), frame)
    text = Page(render(model, key="3")).text
    last = frame[(frame.store == 3) & (frame.ts.dt.hour == 3)]
    assert text.index(slope_text(last)) < text.index("Rows used") and "By store" not in text
    assert "latest window: 2024-03-01 03:00 UTC to 2024-03-01 04:00 UTC" in " ".join(text)
    for keyed in (model, fed(template(), frame)):
        with pytest.raises(ib.OptionError, match="has the key"):
            render(keyed, key=5)


def test_the_command_writes_the_page_of_one_group(tmp_path):
    frame = sales(["a", "b"]).assign(size=7)
    fed(ib.Grouped(template(k=0), ["store", "size"]), frame).save(tmp_path / "state")
    keys = ["--key", "b", "--key", "7"]
    CliRunner().invoke(app, ["report", str(tmp_path / "state"), *keys, "-o", str(tmp_path / "b.html")])
    text = Page((tmp_path / "b.html").read_text("utf-8")).text
    assert text.index(slope_text(frame[frame.store == "b"])) < text.index("Rows used")


@pytest.mark.parametrize(("target", "other"), [(None, "z"), ("z", "y")])
def test_every_response_has_its_answer_and_the_chosen_one_has_its_groups(target, other):
    frame = sales(["a", "b"]).eval("z = y * y - x")
    model = fed(ib.Grouped(ib.Selector(features=["x"], target=["y", "z"]), "store"), frame)
    text = Page(render(model, target=target)).text
    assert text.index(slope_text(frame, other)) > text.index("On the same rows as the answer above.")
    assert slope_text(frame[frame.store == "a"], target or "y") in text


def test_the_answer_has_anytime_intervals_on_request_and_no_intercept_if_the_model_has_none():
    sel = fed(ib.Selector(formula="y ~ 0 + x"), sales(["a"]))
    low, high = sel.estimate().conf_int(anytime=True)[0]
    text = Page(render(sel, anytime=True)).text
    assert f"{low:.4g} to {high:.4g}" in text and "intercept" not in text


def test_on_a_phone_nothing_is_off_the_screen_and_the_reader_can_choose_a_group(tmp_path):
    odd = "</script> Ünï " + "long" * 30
    frame = sales(["north", "south", odd]).eval("u = x * x").eval("v = u * x")
    model = ib.Windowed(
        ib.Grouped(ib.Selector(features=["x", "u", "v"], target="y"), "store"), "1h", time="ts"
    )
    (tmp_path / "report.html").write_text(render(fed(model, frame)), encoding="utf-8")
    with chromium(tmp_path / "profile") as browser:
        phone = {"width": 390, "height": 844, "deviceScaleFactor": 1, "mobile": True}
        browser.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", phone)
        browser.get((tmp_path / "report.html").as_uri())

        def shown(selector):
            return [each for each in browser.find_elements("css selector", selector) if each.is_displayed()]

        edges = """
            document.querySelectorAll("details").forEach(each => each.open = true);
            const edge = (selector, side) => Math.max(
                ...[...document.querySelectorAll(selector)].map(each => each.getBoundingClientRect()[side]));
            return [edge("img, td, label, p", "right"), edge("body > .answer:first-of-type td", "bottom")];
        """
        right, bottom = browser.execute_script(edges)
        assert 300 < right <= 390 and 0 < bottom < 844

        together = [each.get_attribute("src") for each in shown(".tabs img")]
        browser.find_element("xpath", "//label[contains(., 'south')]").click()
        chosen = [each.get_attribute("src") for each in shown(".tabs img")]
        assert len(chosen) == len(together) == 3 and chosen != together
        last = frame[(frame.store == "south") & (frame.ts.dt.hour == 5)]
        slope = ols(last[["x", "u", "v"]].to_numpy(), last.y.to_numpy()).params[1]
        assert f"{slope:.5g}" in shown(".tabs > div")[0].text

        shown("[type=search]")[0].send_keys("ünï\n")
        assert [each.text for each in shown("#listed b")] == [odd]


@pytest.mark.parametrize(
    ("make", "rows"),
    [
        (lambda: ib.Windowed(ib.Grouped(template(), ["store", "level"]), "1h", time="ts"), 1),
        (lambda: ib.Windowed(template(refine=False), 100, 50), 401),
        (lambda: ib.Grouped(ib.Selector(formula="y ~ x + C(level, levels=[0, 1, 2])"), "store"), 7),
    ],
)
def test_thin_groups_and_windows_still_have_a_page(make, rows):
    frame = sales(["a", "b"], rows=rows + 1).assign(level=np.arange(rows + 1) % 3)
    frame.loc[rows, ["store", "x"]] = "no usable row", np.nan
    assert {f"{rows:,}", "missing"} <= set(Page(render(fed(make(), frame))).text)


def test_the_page_refreshes_itself_only_when_asked():
    sel = fed(template(), sales(["a"], rows=10))
    meta = ("meta", {"http-equiv": "refresh", "content": "3"})
    assert meta in Page(render(sel, refresh=2.5)).tags and 'http-equiv="refresh"' not in render(sel)
    with pytest.raises(ib.OptionError, match="positive number"):
        render(sel, refresh="1; url=elsewhere")


@pytest.mark.parametrize("model", [template(), ib.Grouped(template(), "store"), ib.Windowed(template(), 10)])
def test_a_model_without_rows_says_so(model):
    with pytest.raises(ib.NoDataError):
        render(model)


def test_the_page_tells_of_clusters_and_absorbed_effects():
    X, y = linear_data(300, 1)
    sel = ib.Selector(target="y", absorb="<i>", cluster="day")
    sel.update({"x": X[:, 0], "y": y, "<i>": np.arange(300) % 17, "day": np.arange(300) // 100})
    text = " ".join(Page(render(sel)).text)
    assert "Levels of <i> 17" in text and "The effects of <i> are absorbed" in text
    assert "clustered errors (by day)" in text
    assert "Clusters 3" in text and "There are only 3 clusters" in text
