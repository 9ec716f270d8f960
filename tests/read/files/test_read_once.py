"""A model knows the files that it has read, so each row counts once."""

import itertools
import shutil
from pathlib import Path

import pytest

import iboss_stream as ib
from iboss_stream.dask import select_files
from tests.split.support import assert_offline, table, template

TABLE = table(10_000)[["a", "b", "y"]]  # 600 kB as CSV, so that only parts of it are hashed


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def write(name, rows):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    rows.to_parquet(name) if name.endswith(".parquet") else rows.to_csv(name, index=False)
    return name


def reopened(model):
    return type(model).from_bytes(model.to_bytes())


@pytest.mark.parametrize("name", ["a.csv", "a.csv.gz", "a.parquet"])
def test_a_file_counts_once_under_any_name(name):
    path = write(f"in/{name}", TABLE[:500])
    model = template()
    model.consume(["in", path])
    assert f"read already: 'in/{name}'" in model.estimate().warnings[0]
    model = reopened(model)
    assert not model.estimate().warnings
    shutil.copy(path, f"copy of {name}")
    for again in (Path(path).resolve(), Path().glob("copy*"), "in"):
        model.consume(again)
    assert_offline(model, TABLE[:500])


def test_new_rows_under_an_old_name_are_read_also_at_the_same_size():
    model = template()
    for digit in "12":
        Path("today.csv").write_text("a,b,y\n" + "1,2,3\n" * 50_000 + f"{digit},2,3\n" * 5000)
        model.consume("today.csv")
    assert model.n == 110_000


def test_equal_bytes_are_other_rows_in_another_partition():
    for year in (2023, 2024):
        write(f"in/year={year}/part-0.csv", TABLE[:50])
    years = ib.Grouped(template(), "year")
    for _ in range(2):
        years.consume("in")
    assert years.sizes() == {"2023": 50, "2024": 50}


@pytest.mark.parametrize(("rows", "later_name"), [(5, "log.csv"), (8000, "log.csv"), (500, "log.1.csv")])
def test_a_file_that_has_grown_stops_the_reading_before_any_row(rows, later_name):
    model = template()
    model.consume(write("log.csv", TABLE[:rows]))
    files = [write("new.csv", TABLE[-9:]), write(later_name, TABLE[: rows + 10])]
    with pytest.raises(ib.InputError, match=f"{later_name} begins like a file whose rows the model has"):
        reopened(model).consume(files)


def test_a_file_that_had_only_its_header_is_read_when_it_has_rows():
    model = template()
    for rows in (0, 100):
        model.consume(write("log.csv", TABLE[:rows]))
    assert model.n == 100


@pytest.mark.parametrize("rows", [70, 6000])
def test_a_reading_that_was_broken_off_goes_on_where_it_stopped(rows):
    path = write("a.csv", TABLE)
    model = ib.Selector(k=24)
    next(model.watch(path, every=rows))
    model = reopened(model)
    changed = reopened(model)
    for _ in range(2):
        model.consume(path)
    assert_offline(model, TABLE)
    with pytest.raises(ib.InputError, match="count twice"):
        changed.consume(write(path, TABLE.drop(8000)))


def test_many_small_files_and_a_merge_are_remembered():
    paths = [write(f"in/{at}.csv", TABLE[at : at + 1]) for at in range(300)]
    first, second = ib.Selector(), ib.Selector()
    first.consume(paths[:280])
    second.consume(paths[280:])
    both = first + second
    both.consume("in")
    assert both.n == 300


def test_workers_pass_over_a_copy_and_their_state_knows_the_files():
    write("in/a.parquet", TABLE[:500])
    model = select_files(["in", write("in/b.csv", TABLE[500:900])], target="y", scheduler="synchronous")
    assert "read already: 'in/b.csv'" in model.estimate().warnings[0]
    model.consume("in")
    assert model.n == 900


def test_codes_for_a_missing_value_hold_for_later_files_until_given_anew():
    coded = TABLE.assign(a=TABLE.a.mask(TABLE.index % 10 == 0, -9999))
    paths = [
        write(f"{start}.csv", coded[start:stop]) for start, stop in itertools.pairwise(range(0, 400, 100))
    ]
    model = template()
    model.consume(paths[0], missing=[-9999])
    model = reopened(model)
    model.consume(paths[1])
    model.consume(paths[2], missing=[])
    assert model.skipped == {"missing": 20}


def test_a_skipped_row_is_located_after_a_thousand_refreshes_in_one_batch(tmp_path):
    path = tmp_path / "rows.csv"
    path.write_text("x,y\n" + "".join(f"{row},{row % 7}\n" for row in range(1100)) + "1,\n5,6\n")
    model = ib.Selector(0, target="y")
    assert sum(1 for _ in model.watch(path, every=1)) == 1102
    assert model.n == 1101
    assert any("line 1102" in warning for warning in model.estimate().warnings)
