"""The daemon's page in a real browser."""

import html
import re
import urllib.request
from datetime import UTC, datetime, timedelta
from urllib.parse import urlencode

import pytest
from selenium.common import WebDriverException

import iboss_stream as ib
from tests.browser import chromium
from tests.kafka.broker import free_ports
from tests.kafka.support import PATIENCE, request, wait_for
from tests.kafka.windows import FOR_EVER, START

MARKUP = '<b id="injected">north&key=+#</b>'


@pytest.fixture
def browser(tmp_path):
    with chromium(tmp_path) as running:
        yield running


def await_text(browser, wanted):
    """Never loads the page itself. Returns the number of drawn plots, and of elements that keys became."""
    script = """
        if (document.readyState != "complete" || !document.body.innerText.includes(arguments[0])) return null;
        const drawn = each => each.naturalWidth !== 0 && each.clientHeight;
        const plots = [...document.querySelectorAll("img, svg")].filter(drawn);
        return [plots.length, document.querySelectorAll("#injected").length];
    """

    def look():
        try:
            return browser.execute_script(script, wanted)
        except WebDriverException:  # the page is being replaced
            return None

    return wait_for(look, f"{wanted!r} on the page")


def test_the_page_follows_the_topic_by_itself_and_keys_stay_text(new_feed, browser):
    feed = new_feed(configs=FOR_EVER)
    member = feed.start(ib.Windowed(ib.Grouped(feed.model(), "store"), "1m"), every=1)
    browser.get(member.url)
    await_text(browser, "No report yet")
    await_text(browser, member.daemon.group)
    feed.send(234, time=START, keys=[MARKUP, "south"])
    assert await_text(browser, MARKUP)[1] == 0
    feed.send(543, time=START + 60, keys=[MARKUP, "south"])
    plots, injected = await_text(browser, "543")
    assert (plots > 0, injected) == (True, 0)

    def click_the_key():
        return browser.execute_script(
            "const link = [...document.links].find(each => each.textContent == arguments[0]);"
            "return link && (link.click() ?? true)",
            MARKUP,
        )

    wait_for(click_the_key)
    assert await_text(browser, f"store = {MARKUP}")[1] == 0
    own = member.get("/estimate?" + urlencode({"key": MARKUP}))
    await_text(browser, f"{own['coef']['z1']:.5g}")

    browser.get(f"{member.url}/?key=west")
    await_text(browser, "has the key")
    assert request(f"{member.url}/?key=west")[0] == 404


def test_the_page_shows_the_group_its_lag_its_health_and_the_time(new_feed):
    feed = new_feed(partitions=2)
    group = f"<i>{feed.group}</i>"
    feed.put(b"no JSON")
    member = feed.start(group=group)

    def page():
        text = request(urllib.request.Request(member.url, headers={"Accept": "text/html"}))[1].decode()
        return text, {
            name: html.unescape(value) for name, value in re.findall("<dt>(.*?)</dt><dd>(.*?)<", text)
        }

    wait_for(lambda: page()[1]["Health"] == "unhealthy")
    assert "Every row so far was skipped" in page()[0] and "error" in member.get("/")
    feed.send(20)
    wait_for(lambda: member.n() == 20 and page()[1]["Health"] == "healthy")
    text, facts = page()
    assert (
        (facts["Consumer group"], facts["Lag"]) == (group, "0 offsets")
        and "<i>" not in text
        and "<img" in text
    )
    shown = datetime.strptime(facts["Updated"], "%Y-%m-%d %H:%M:%S UTC").replace(tzinfo=UTC)
    assert timedelta(0) <= datetime.now(UTC) - shown < timedelta(seconds=PATIENCE)


def test_the_page_counts_the_records_that_wait(new_feed):
    feed = new_feed(partitions=1)
    feed.send(20)
    member = feed.start(schema_registry=f"http://127.0.0.1:{free_ports(1)[0]}")
    wait_for(lambda: member.n() == 20)
    feed.put(b"\0\0\0\0\1{}")  # it waits for a registry that is down
    feed.send(6)
    wait_for(lambda: b"<dt>Lag</dt><dd>7 offsets" in request(member.url)[1])
