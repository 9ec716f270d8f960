import copy
import hashlib
import json
import os
import pickle
import signal
import struct
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import iboss_stream as ib

FIXTURES = Path(__file__).parents[1] / "fixtures"


def rows(start, stop):
    """Arithmetic, not random numbers, so that the frozen files can be continued under any NumPy."""
    for i in range(start, stop):
        a, b = i * 37 % 101 / 10 + 1, i * 7 % 5
        yield {"a": None if i % 97 == 5 else a, "b": b, "g": "uvw"[i % 3], "y": a - b + i * 13 % 17 / 17}


def build(name, stop=600, **more):
    options = {
        "plain": {"k": 20},
        "everything": {
            "k": 30,
            "seed": 7,
            "stream": "s",
            "full": True,
            "sample_size": 40,
            "bounds": {"a": (1.2, None)},
            "formula": "y ~ log(a)*b + C(g)",
        },
        "merged": {"k": 20, "features": ["a", "b"], "select_on": ["b"], "stream": "s"},
    }[name] | more
    sel = ib.Selector(**options)
    if name == "merged":
        other = ib.Selector(**{**options, "stream": None})
        other.consume(rows(5000, 5300))
        sel.merge(other)
    sel.consume(rows(0, stop))
    return sel


def assert_same(a, b):
    assert (a.n, a.skipped, a.options, a.stream, a.position) == (
        b.n,
        b.skipped,
        b.options,
        b.stream,
        b.position,
    )
    assert a.subdata().to_dict() == b.subdata().to_dict() and a.sample().to_dict() == b.sample().to_dict()
    for method in ["iboss", "weighted", "full"][: 2 + a.options["full"]]:
        x, y = a.estimate(method, "classic"), b.estimate(method, "classic")
        assert_allclose([x.intercept, *x.coef, *x.stderr], [y.intercept, *y.coef, *y.stderr], rtol=1e-9)
        # Only a state that has blocks can warn that they contradict its errors.
        assert x.warnings == [told for told in y.warnings if x.too_narrow or "too narrow" not in told]


NAMES = ["plain", "everything", "merged"]


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("stop", [0, 3, 600])
@pytest.mark.parametrize("way", ["file", "pickle", "deepcopy"])
def test_saving_and_going_on_equals_an_uninterrupted_run(name, stop, way, tmp_path):
    first = build(name, stop)
    first.save(tmp_path / "state")
    ways = {
        "file": lambda: ib.Selector.load(tmp_path / "state"),
        "pickle": lambda: pickle.loads(pickle.dumps(first)),
    }
    second = ways.get(way, lambda: copy.deepcopy(first))()
    assert second.to_bytes() == first.to_bytes()
    second.consume(rows(stop, 2000))
    assert_same(second, build(name, 2000))
    assert first.position == stop


@pytest.mark.parametrize("name", NAMES)
def test_files_of_format_version_1_open_whole_and_can_be_continued(name):
    sel = ib.Selector.load(FIXTURES / f"v1-{name}.iboss")
    refine = name == "everything"  # its exact cross-products serve
    assert_same(sel, build(name, refine=refine, on_invalid="skip"))  # which was the default then
    sel.consume(rows(600, 2000))
    assert_same(sel, build(name, 2000, refine=refine, on_invalid="skip"))


DATA = (FIXTURES / "v1-everything.iboss").read_bytes()


def resealed(header=None, body=None):
    """State with a valid checksum, made as docs/formats.md describes."""
    length = struct.unpack_from("<I", DATA, 12)[0]
    text = DATA[24 : 24 + length] if header is None else json.dumps(header).encode()
    arrays = DATA[24 + length : -32] if body is None else body
    data = DATA[:8] + struct.pack("<IIQ", 1, len(text), 56 + len(text) + len(arrays)) + text + arrays
    return data + hashlib.sha256(data).digest()


def header():
    return json.loads(DATA[24 : 24 + struct.unpack_from("<I", DATA, 12)[0]])


def claiming(**options):
    return resealed({**header(), "options": {**header()["options"], **options}})


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "empty"),
        (b"a,b,y\n1,2,3\n" * 9, "not iboss-stream state"),
        (pickle.dumps(print), "not iboss-stream state"),
        (DATA[:10], "truncated"),
        (DATA[:-1], "truncated"),
        (DATA + b"\0", "checksum"),
        (DATA[:-99] + bytes([DATA[-99] ^ 1]) + DATA[-98:], "checksum"),
        (DATA[:8] + b"\5" + DATA[9:], "version 5, newer"),
        (DATA[:16] + struct.pack("<Q", 2**60) + DATA[24:], "impossible"),
        (claiming(k=10**12), "limit of 4 GiB"),
        (claiming(formula="y ~ I(exec('1'))"), "not allowed"),
        (resealed(body=b""), "claims more data"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_or_foreign_file_gets_a_clear_error(data, message, tmp_path):
    (tmp_path / "bad.iboss").write_bytes(data)
    with pytest.raises(ib.StateError, match=rf"bad\.iboss: .*{message}"):
        ib.Selector.load(tmp_path / "bad.iboss")


def paths(node, above=()):
    children = node.items() if isinstance(node, dict) else enumerate(node) if isinstance(node, list) else ()
    return [path for key, child in children for path in [(*above, key), *paths(child, (*above, key))]]


def opens_or_is_refused(data):
    try:
        sel = ib.Selector.from_bytes(data)
    except ib.StateError:
        return
    sel.estimate().to_dict()
    assert ib.Selector.from_bytes(sel.to_bytes()).n == sel.n


ODD = st.sampled_from(
    [
        None,
        True,
        -1,
        0,
        1,
        2,
        31,
        10**5,
        2**63,
        10**30,
        1.5,
        "",
        "a",
        "y ~ a",
        [],
        ["a"],
        [[9, 1]],
        {},
        {"g": []},
    ]
)


@settings(max_examples=600)
@given(
    st.lists(
        st.tuples(st.sampled_from(paths(header())), ODD),
        min_size=1,
        max_size=2,
        unique_by=lambda edit: edit[0][0],
    )
)
def test_a_header_with_a_valid_checksum_cannot_crash_the_loader(edits):
    changed = header()
    for path, value in edits:
        node = changed
        for key in path[:-1]:
            node = node[key]
        node[path[-1]] = value
    opens_or_is_refused(resealed(changed))


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@settings(max_examples=300)
@given(
    st.integers(0, 10**6),
    st.one_of(st.binary(min_size=8, max_size=8), st.floats().map(struct.Struct("<d").pack)),
)
def test_arrays_with_a_valid_checksum_cannot_crash_the_loader(at, word):
    body = bytearray(DATA[24 + struct.unpack_from("<I", DATA, 12)[0] : -32])
    at = at * 8 % len(body)
    body[at : at + 8] = word
    opens_or_is_refused(resealed(body=bytes(body)))


def python(code, *arguments):
    return subprocess.run(
        [sys.executable, "-c", code, *arguments], capture_output=True, text=True, timeout=120
    )


@pytest.mark.skipif(sys.platform != "linux", reason="needs an address-space limit")
@pytest.mark.parametrize(("k", "message"), [(10**12, "limit of 4 GiB"), (30_000_000, "not enough memory")])
def test_a_huge_claim_is_refused_under_a_memory_cap(k, message, tmp_path):
    (tmp_path / "state").write_bytes(claiming(k=k))
    code = """
import resource, sys, formulaic, psutil, iboss_stream as ib
load = ib.Selector.load
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 2**28,) * 2)
load(sys.argv[1])"""
    error = python(code, tmp_path / "state").stderr.splitlines()[-1]
    assert "StateError" in error and message in error


def test_a_crash_while_saving_leaves_the_old_file_whole(tmp_path):
    (tmp_path / "state").write_bytes(DATA)
    code = """
import os, sys, iboss_stream as ib
os.fsync = lambda file: os.kill(os.getpid(), 9)
ib.Selector().save(sys.argv[1])"""
    assert python(code, tmp_path / "state").returncode == -signal.SIGKILL
    assert (tmp_path / "state").read_bytes() == DATA


def test_a_full_disk_is_reported_and_leaves_nothing_behind(tmp_path, monkeypatch):
    def full(file):
        raise OSError(28, "No space left on device")

    (tmp_path / "state").write_bytes(DATA)
    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(ib.StateError, match="No space left"):
        ib.Selector().save(tmp_path / "state")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [DATA]


def wide(n):
    rng = np.random.default_rng(0)
    X, sel = rng.normal(size=(n, 17)), ib.Selector(k=40, sample_size=5)
    sel.update(X, X.sum(axis=1) + rng.normal(size=n), w=rng.uniform(1, 2, n))
    return sel


def parts_of(data):
    """The header and the named arrays, read as docs/formats.md describes."""
    at = 24 + struct.unpack_from("<I", data, 12)[0]
    start = at + 8 + struct.unpack_from("<Q", data, at)[0]
    head, arrays = data[24:at], {}
    for name, kind, shape in json.loads(data[at + 8 : start]):
        arrays[name] = np.frombuffer(data, f"<{kind}", int(np.prod(shape)), start).reshape(shape).copy()
        start += arrays[name].nbytes
    assert start == len(data) - 32
    return head, arrays


def sealed(head, arrays, version=4):
    directory = json.dumps([[name, a.dtype.str[1:], a.shape] for name, a in arrays.items()]).encode()
    rest = b"".join(
        [head, struct.pack("<Q", len(directory)), directory, *(a.tobytes() for a in arrays.values())]
    )
    data = DATA[:8] + struct.pack("<IIQ", version, len(head), 56 + len(rest)) + rest
    return data + hashlib.sha256(data).digest()


def test_the_named_arrays_are_as_the_format_says(early_sketch):
    sel = wide(3000)
    head, arrays = parts_of(sel.to_bytes())
    assert arrays["subdata.rows"][:, -1].tolist() == sel.subdata().y.tolist()
    assert arrays["subdata.weights"].tolist() == sel.subdata().weights.tolist()
    assert arrays["epoch.counts"][0] == 3125
    assert arrays["blocks.counts"].tolist() == [512, 3000]
    assert arrays["blocks.lines"][:, 0].tolist() == [512] * 5 + [440]
    assert ib.Selector.from_bytes(sealed(head, arrays)).to_bytes() == sel.to_bytes()
    assert set(parts_of(wide(40).to_bytes())[1]) == {"all.rows", "all.ids", "all.weights"}


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("n", [30, 3000, "version 3"])
def test_named_arrays_with_a_valid_checksum_cannot_crash_the_loader_or_the_next_update(n, early_sketch):
    stored = FIXTURES.parent / "release/0.3.0-4dfc2d2/sketched-merged.iboss"
    data = stored.read_bytes() if n == "version 3" else wide(n).to_bytes()
    n = ib.Selector.from_bytes(data).n
    head, arrays = parts_of(data)
    X = np.random.default_rng(1).normal(size=(300, 17))
    for name, array in arrays.items():
        changes = [
            array[:-1],
            array.astype(int if array.dtype == float else float),
            array[None],
            0 * array,
            -array,
        ]
        for at in {*range(min(array.size, 5)), array.size - 1}:
            for value in (0, 10**15, -1):
                changes.append(array.copy())
                changes[-1].flat[at] = value
        others = {key: arrays[key] for key in arrays if key != name}
        for changed in [others, *({**others, name: change} for change in changes)]:
            try:
                sel = ib.Selector.from_bytes(sealed(head, changed, version=data[8]))
            except ib.StateError:
                continue
            sel.update(X, X[:, 0])
            assert sel.n == n + 300


@pytest.mark.parametrize("name", ["plain", "merged"])
def test_version_1_merges_in_either_order_and_explains_why_it_has_no_refined_fit(name):
    old = ib.Selector.load(FIXTURES / f"v1-{name}.iboss")
    new = ib.Selector(**{**old.options, "refine": True}, stream="new")
    new.consume(rows(700, 900))
    for sel in (old, old + new, new + old):
        with pytest.raises(ib.OptionError, match=r"release 0\.1\.0"):
            sel.estimate("refined")
    assert (old + new).n == old.n + new.n
    assert_allclose((old + new).estimate().coef, (new + old).estimate().coef)


def test_the_arrays_of_version_1_lie_where_the_format_says():
    sel, head = ib.Selector.from_bytes(DATA), header()
    width = 7  # log(a), b, three levels of g, log(a):b, y
    body = np.frombuffer(DATA[24 + struct.unpack_from("<I", DATA, 12)[0] : -32], "<f8")
    kept = body[2 * width :][: head["subdata_rows"] * width].reshape(-1, width)
    assert kept[:, -1].tolist() == sel.subdata().y.tolist()


ANY_TEXT = st.text(st.characters() | st.sampled_from("\udce8\udce9\ud83d\ude00"), min_size=1, max_size=4)


@given(st.lists(ANY_TEXT, min_size=1, max_size=6))
@example(["caf\udce9", "caf\udce8", "hi\ud83d", "hi\ud83d\ude00", "hi\U0001f600"])
def test_keys_and_levels_of_any_text_come_back(keys):
    records = [{"g": key, "x": x, "y": x * x} for key in keys for x in range(3)]
    grouped = ib.Grouped(ib.Selector(features=["x"], target="y"), "g")
    levels = ib.Selector(formula="y ~ x + C(g)")
    for model in (grouped, levels):
        model.update(records)
    assert ib.Grouped.from_bytes(grouped.to_bytes()).sizes() == grouped.sizes()
    assert ib.Selector.from_bytes(levels.to_bytes()).features == levels.features


def test_a_state_too_large_to_load_does_not_replace_a_good_file(tmp_path, monkeypatch):
    (tmp_path / "state").write_bytes(DATA)
    monkeypatch.setattr("iboss_stream._sketch.container.LONGEST", 1000)
    with pytest.raises(ib.StateError, match="cannot save a state of"):
        wide(40).save(tmp_path / "state")
    assert (tmp_path / "state").read_bytes() == DATA


@pytest.mark.skipif(sys.platform == "win32", reason="needs Unix modes")
def test_a_new_file_is_private_and_an_existing_one_keeps_its_mode(tmp_path):
    path = tmp_path / "state"
    wide(40).save(path)
    assert path.stat().st_mode & 0o777 == 0o600
    path.chmod(0o640)
    wide(40).save(path)
    assert path.stat().st_mode & 0o777 == 0o640
