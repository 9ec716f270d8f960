"""The documented routes, keys and metrics stay, and the state that every release stored resumes."""

import base64
import contextlib
import hashlib
import json
import struct
import zlib
from pathlib import Path

import numpy as np
import pytest
from kafka import OffsetAndMetadata, TopicPartition
from kafka.errors import CoordinatorNotAvailableError

import iboss_stream as ib
from tests.kafka import release
from tests.kafka.support import PATIENCE, Feed, least_squares, offline_fit, request, wait_for
from tests.release.test_release import assert_holds

RELEASES = sorted(path.parent for path in Path(__file__).parent.glob("*/group.json"))
every_release = pytest.mark.parametrize("folder", RELEASES, ids=lambda path: path.name)
WITH_WINDOWS = [folder for folder in RELEASES if folder.name != "0.1.0"]
every_release_with_windows = pytest.mark.parametrize("folder", WITH_WINDOWS, ids=lambda path: path.name)
SURFACES = Path(__file__).with_name("0.3.0")
DOCUMENTED_KEYS = {
    *("topic", "offsets", "gaps", "error", "key", "start", "end", "final", "revision"),
    *("prediction", "lower", "upper", "window_starts"),
    *("method", "n", "k", "target", "coef", "intercept", "skipped", "left_out", "warnings"),
}


def documented(frozen, name=None):
    """A frozen surface, with only those keys of each answer in JSON that the docs show."""
    if isinstance(frozen, list):
        return [documented(each, name) for each in frozen]
    if not isinstance(frozen, dict):
        return frozen
    if name in ("json", "value", "snapshot"):
        return dict.fromkeys(DOCUMENTED_KEYS.intersection(frozen))
    return {key: documented(each, key) for key, each in frozen.items()}


def assert_surface(now, name):
    assert_holds(now, documented(json.loads((SURFACES / name).read_text())), "")


def readdressed(data, topic_id):
    """Frozen checkpoints with the id that this broker gave the topic. All else stays as it was."""
    frames = []
    while data:
        header_size, state_size = struct.unpack_from("<IQ", data, 12)
        end = 24 + header_size + state_size
        then = json.loads(data[24 : 24 + header_size])["topic_id"]
        assert len(then) == len(topic_id)
        body, data = data[:end].replace(then.encode(), topic_id.encode(), 1), data[end + 4 :]
        frames.append(body + struct.pack("<I", zlib.crc32(body)))
    return b"".join(frames)


@pytest.fixture(scope="module")
def moved_on(broker):
    """The frozen states' topic and its id. What they counted has expired, and more has come."""
    with Feed(broker.address, partitions=2) as feed:
        release.rename(feed, release.TOPIC)
        feed.callback(feed.delete, release.TOPIC)
        release.fill(feed, 0, 300)
        for number in range(2):
            feed.expire(number, 4)
        yield feed, str(feed.admin.describe_topics([feed.topic])[0]["topic_id"])


def assert_resumes(feed, **options):
    for _ in range(2):  # the second run opens what the first one wrote
        last = feed.drain(**options)
        feed.check(last.selector)
        assert (last.selector.skipped, last.offsets, last.gaps) == ({"not_numeric": 12}, {0: 6, 1: 6}, {})


def test_routes_metrics_and_messages_keep_their_keys(new_feed):
    feed = new_feed(partitions=2)
    release.fill(feed, 0, 200)
    assert_surface(release.surface(feed), "surface.json")


@every_release
def test_a_state_file_resumes_with_its_counts_whole(moved_on, folder, tmp_path):
    feed, topic_id = moved_on
    (tmp_path / "state").write_bytes(readdressed((folder / "state-file.bin").read_bytes(), topic_id))
    assert_resumes(feed, state=tmp_path / "state")


@pytest.mark.parametrize(
    ("name", "method", "reason", "refused"),
    [
        ("0.1.0", "iboss", "This is the IBOSS fit, since", {"method": "refined"}),
        ("0.2.0", "refined", "The errors are classic, since", {"cov": "robust"}),
    ],
    ids=["no sums", "no blocks"],
)
def test_a_state_that_lacks_what_the_default_needs_goes_on_and_says_so(
    moved_on, tmp_path, name, method, reason, refused
):
    feed, topic_id = moved_on
    state, output = tmp_path / "state", f"{feed.topic}-{name}"
    state.write_bytes(readdressed((SURFACES.with_name(name) / "state-file.bin").read_bytes(), topic_id))
    member = feed.start(state=state, output_topic=output, every=0.05)
    member.reach(feed)
    sent = json.loads(wait_for(lambda: feed.read(output))[-1].value)
    for answer in (member.get("/estimate"), sent):
        assert (answer["method"], answer["cov_type"]) == (method, "classic") and reason in answer["fallback"]
    assert b"iboss_coefficient{" in request(member.url + "/metrics")[1]
    member.stop()
    with pytest.raises(ib.IBOSSError, match=next(iter(refused.values()))):
        feed.drain(state=state, **refused).to_dict(**refused)


def restore_group(feed, topic_id, path, group):
    """Make a group with the state topic and the offsets that are frozen in this file."""
    frozen = json.loads(path.read_text())
    feed.create(f"{group}-state", configs={"cleanup.policy": "compact"})
    producer = feed.new_producer()  # an old one may know an earlier topic of this name
    for record in frozen["state topic"]:
        key, value = record["key"], None
        if record["value"]:
            then = base64.b64decode(record["value"])
            value = readdressed(then, topic_id)
            key = key.replace(digest(then), digest(value))  # a chunk's key holds it, and a mark's does not
        producer.send(f"{group}-state", value, key.encode(), record["headers"]).get(PATIENCE)
    offsets = {
        TopicPartition(feed.topic, int(number)): OffsetAndMetadata(*each, -1)
        for number, each in frozen["offsets"].items()
    }

    def committed():
        with contextlib.suppress(CoordinatorNotAvailableError):  # a new broker has yet to make its topic
            return feed.admin.alter_group_offsets(group, offsets)

    wait_for(committed, "the group's coordinator")


def digest(data):
    return hashlib.sha256(data).hexdigest()[:32]


@every_release
def test_a_default_group_resumes_with_its_counts_whole_and_no_new_option(moved_on, folder):
    feed, topic_id = moved_on
    group = f"iboss-{feed.topic}" if folder.name < "0.4" else feed.group
    restore_group(feed, topic_id, folder / "group.json", group)
    try:
        assert_resumes(feed)
        assert [name for name in feed.admin.list_topics() if name.startswith(f"iboss-{feed.topic}-")] == [
            f"{group}-state"
        ]
    finally:
        feed.delete(f"{group}-state")


@pytest.mark.parametrize("kind", [release.grouped, release.windowed], ids=lambda kind: kind.__name__)
def test_groups_and_windows_keep_their_routes_metrics_and_messages(broker, kind):
    with release.windowed_feed(broker.address) as feed:
        release.fill_minutes(feed, 4)
        now = release.split_surface(feed, kind(feed), f"{feed.topic}-group")
    assert_surface(now, f"{kind.__name__}-surface.json")


@pytest.fixture(scope="module")
def windows_moved_on(broker):
    """As `moved_on`, with the rows of each minute and store. Four of the six minutes have expired."""
    with release.windowed_feed(broker.address) as feed:
        release.rename(feed, release.WINDOWED_TOPIC)
        feed.callback(feed.delete, feed.topic)
        rows = release.fill_minutes(feed, 6)
        for number in range(2):
            feed.expire(number, 4)
        yield feed, str(feed.admin.describe_topics([feed.topic])[0]["topic_id"]), rows


@every_release_with_windows
@pytest.mark.parametrize("store", ["file", "topic"])
def test_windows_resume_whole_and_final_ones_are_not_given_again(windows_moved_on, folder, store, tmp_path):
    feed, topic_id, rows = windows_moved_on
    if store == "file":
        options = {"state": tmp_path / "state"}
        options["state"].write_bytes(readdressed((folder / "windowed-state-file.bin").read_bytes(), topic_id))
    else:
        options = {"group": f"by-minute-{folder.name}", "output_topic": "by-minute-out"}
        restore_group(feed, topic_id, folder / "windowed-group.json", options["group"])
    given = []
    last = feed.drain(release.windowed(feed), on_window=given.append, **options)

    assert {window.start.minute for window in given} == {3, 4, 5}
    assert (last.model.skipped, last.offsets, last.gaps) == ({"not_numeric": 12}, {0: 6, 1: 6}, {})
    windows = {window.start.minute: window.model for window in last.model.windows()}
    for (minute, key), own in rows.items():
        table, estimate = np.array(own), windows[minute][key].estimate("iboss")
        _, intercept, slopes = offline_fit(table[:, :-1], table[:, -1], feed.k)
        assert estimate.n == len(table)
        np.testing.assert_allclose([estimate.intercept, *estimate.coef], [intercept, *slopes], rtol=1e-8)
        default = windows[minute][key].estimate()
        np.testing.assert_allclose(default.coef, least_squares(table[:, :-1], table[:, -1])[1:], rtol=1e-8)
