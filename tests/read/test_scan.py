"""The compiled scanners against the standard library, on seeded records. IBOSS_FUZZ=50 makes them longer."""

import csv
import datetime as dt
import io
import json
import math
import os
import random

import numpy as np
import pytest

from iboss_stream._read.scan.scanner import CsvScanner, JsonScanner

MANY = 5000 * int(os.environ.get("IBOSS_FUZZ", "1"))


def lines(records):
    return "".join(f"{record}\n" for record in records).encode()


def one_column(cells):
    return CsvScanner(1, b",", {"x": 0}, {}).scan(lines(cells))


def mangled(rng, text, alphabet):
    at = rng.randrange(len(text) + 1)
    return text[:at] + rng.choice(["", *alphabet]) + text[at + rng.randint(0, 1) :]


def test_numbers_are_rounded_as_python_rounds_them():
    rng, cells = random.Random(0), []
    for _ in range(4 * MANY):
        tie, shift = rng.getrandbits(53) | 1 | 1 << 53, rng.randint(0, 3)
        cells += [f"{rng.randrange(10 ** rng.randint(1, 19))}e{rng.randint(-300, 280)}", f"{tie << shift}"]
        cells += [repr(rng.gauss(0, 10 ** rng.randint(-8, 8))), f"{tie * 5**shift}e-{shift}"]
        cells += [f"{rng.gauss(0, 10 ** rng.randint(-3, 3)):.{rng.randint(0, 14)}f}"]
    assert one_column(cells).numbers["x"].values.tolist() == list(map(float, cells))


def test_a_damaged_number_is_read_as_python_reads_it_or_left_alone():
    rng = random.Random(0)
    numbers = (f"{rng.gauss(0, 10 ** rng.randint(0, 10)):.{rng.randint(0, 12)}f}" for _ in range(4 * MANY))
    cells = [mangled(rng, number, "0.-+e /:") for number in numbers]
    scan = CsvScanner(2, b",", {"x": 1}, {}).scan(lines(f"a,{cell}" for cell in cells))
    assert 0.2 < scan.plain.mean() < 0.9
    for row in np.flatnonzero(scan.plain & ~np.isnan(scan.numbers["x"].values)):
        assert scan.numbers["x"].values[row] == float(cells[row]), cells[row]


def test_a_time_is_read_as_python_reads_it_or_left_alone():
    rng, cells = random.Random(0), []
    for _ in range(MANY):
        moment = dt.datetime(1700, 1, 1) + dt.timedelta(seconds=rng.uniform(0, 1.7e10))
        precision = rng.choice(["minutes", "seconds", "milliseconds", "microseconds"])
        zone = rng.choice(["", "Z", "+05:30", "-0800", "+01"])
        cells.append(rng.choice([moment.isoformat(rng.choice("T "), precision) + zone, str(moment.date())]))
    cells += ["2000-02-29", "2024-01-01T00:00:00.123456789Z"]
    valid = len(cells)
    cells += [
        "1900-02-29",
        "2023-04-31",
        "2023-01-01T24:00",
        "2016-12-31T23:59:60Z",
        "2023-01-01T00:00+24:00",
    ]
    cells += [mangled(rng, cell, "0123456789-+:.TZ") for cell in cells[:valid]]
    scan = one_column(cells)
    assert scan.plain[:valid].all()
    assert not scan.plain[valid : valid + 5].any()
    assert scan.numbers["x"].timed[:valid].all()
    for row in np.flatnonzero(scan.plain):
        moment = dt.datetime.fromisoformat(cells[row])
        expected = moment.replace(tzinfo=moment.tzinfo or dt.UTC).timestamp()
        assert scan.numbers["x"].values[row] == expected, cells[row]
    assert CsvScanner(1, b":", {"x": 0}, {}).scan(lines(["1", "2024-01-01"])).plain.tolist() == [True, False]


def test_words_and_quoted_numbers_are_plain():
    scan = one_column(['"1.5"', " 2 ", "NA", "n/a", "Null", "\\N", "TRUE", "false", "-", "nab", "1 2", '"3'])
    assert scan.plain.tolist() == [True] * 9 + [False] * 3
    np.testing.assert_array_equal(scan.numbers["x"].values[:9], [1.5, 2, *[np.nan] * 4, 1, 0, np.nan])


def test_a_plain_line_of_csv_has_the_cells_that_the_csv_module_finds():
    rng, records = random.Random(0), []
    for _ in range(MANY):
        words = ["".join(rng.choices('ab,"é \\', k=rng.choice([0, 1, 3, 70]))) for _ in range(5)]
        text = io.StringIO()
        writer = csv.writer(text, quoting=rng.choice([0, 1, 2]), lineterminator="")
        writer.writerow([rng.randint(-99, 99), *words[:3], rng.random(), *words[3:]])
        records.append(text.getvalue())
    records += [mangled(rng, record, ',"') for record in records]
    scan = CsvScanner(7, b",", {"a": 0, "b": 4}, {"a": 0, "s": 2, "t": 6}).scan(lines(records))
    assert scan.plain[:MANY].all()
    assert not scan.plain[MANY:].all()
    for row in np.flatnonzero(scan.plain):
        (cells,) = csv.reader([records[row]], strict=True)
        assert len(cells) == 7
        assert [each.cells[each.codes[row]] or "" for each in scan.labels.values()] == [
            cells[at] for at in (0, 2, 6)
        ]
        assert scan.numbers["b"].values[row] == float(cells[4])


def test_a_plain_json_record_has_the_values_that_the_json_module_finds():
    rng, records = random.Random(0), []
    for _ in range(MANY):
        word = "".join(rng.choices('ab:"é\n\\😀', k=rng.choice([0, 2, 70])))
        record = {"s": rng.choice([word, 3, None, True]), "m": {"a": rng.gauss(0, 1)}, "u": [word, 1e-7]}
        record |= rng.choice([{}, {"y": rng.choice([rng.randint(0, 99), None, False, "2.5"])}])
        records.append(json.dumps(record, ensure_ascii=rng.random() < 0.5))
    records += [mangled(rng, record, ',"\\0d.-') for record in records]
    scan = JsonScanner(["m.a", "y"], ["s"]).scan(lines(records))
    assert scan.plain[:MANY].all()
    assert not scan.plain[MANY:].all()
    for row in np.flatnonzero(scan.plain):
        record = json.loads(records[row])
        json.dumps(record, ensure_ascii=False).encode()  # no half of a surrogate pair
        assert scan.labels["s"].cells[scan.labels["s"].codes[row]] == record.get("s")
        y = math.nan if record.get("y") in (None, "") else float(record["y"])
        np.testing.assert_equal(scan.numbers["y"].values[row], y)
        assert scan.numbers["m.a"].values[row] == record["m"]["a"] if "m" in record else True


def test_records_may_be_given_by_their_places():
    messages = [b'{\n "y": 1\n}\n', b'{\n "y": 2\n}\n{"y": 3}\n', b"\n", b'{\n "y": 4\n}\n']
    starts = np.cumsum([0, *map(len, messages)])
    scan = JsonScanner(["y"], []).scan(b"".join(messages), starts)
    np.testing.assert_array_equal(scan.numbers["y"].values, [1, np.nan, np.nan, 4])
    assert scan.plain.tolist() == [True, False, False, True]
    with pytest.raises(ValueError, match="do not lie in the text"):
        JsonScanner(["y"], []).scan(b"".join(messages), starts + 1)


def test_a_shape_can_be_unwrapped_or_refused():
    scanner = JsonScanner(["y"], [], unwrap=lambda record: record.get("after"))
    scan = scanner.scan(lines(['{"y": 1}', '{"after": {"y": 2}}']))
    assert scan.plain.tolist() == [False, True]
    assert scan.numbers["y"].values[1] == 2


def test_all_lines_are_read_when_they_are_very_short():
    assert one_column(["1"] * 90_000).numbers["x"].values.sum() == 90_000


def test_odd_values_do_not_keep_a_later_shape_from_being_learnt():
    scan = JsonScanner(["y"], []).scan(lines(['{"y": "?!"}'] * 12 + ['{"a": 1, "y": 2}']))
    assert scan.plain.tolist() == [False] * 12 + [True]
