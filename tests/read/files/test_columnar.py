import datetime as dt
import gzip
from decimal import Decimal

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from iboss_stream._batches.batch import Columns
from iboss_stream._errors import InputError
from iboss_stream._read.files.binary import arrow
from iboss_stream._read.files.columns import Choice
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.read import file_batches
from iboss_stream._read.files.source import open_source
from tests.read.files.reading import read, save

TABLE = pa.table(
    {
        "small": pa.array([127, None], pa.int8()),
        "big": pa.array([2**63, 1], pa.uint64()),
        "half": pa.array(np.array([0.5, 2], np.float16)),
        "single": pa.array([None, 0.25], pa.float32()),
        "flag": [True, None],
        "money": [Decimal("1234.57"), Decimal("-0.10")],
        "coded": pa.array(["5", "7"]).dictionary_encode(),
        "at": pa.array([1500, None], pa.timestamp("ms", "Asia/Tokyo")),
        "day": [dt.date(1970, 1, 3), dt.date(1969, 12, 31)],
        "span": [dt.timedelta(minutes=1), None],
        "word": pa.array(["u", None]).dictionary_encode(),
        "digits": ["1.5", "x"],
        "list": [[1], []],
        "none": [None, None],
        "m": [{"a": 1.0, "s": "t"}, None],
        "dot.ted": [8, 9],
        "y": [1.0, 2.0],
    }
)


def write(table, path, kind):
    if kind == "parquet":
        pq.write_table(table, path, row_group_size=7)
    else:
        with getattr(pa.ipc, f"new_{kind}")(path, table.schema) as writer:
            writer.write_table(table, max_chunksize=7)
    return path


@pytest.fixture(params=["parquet", "file", "stream"])
def path(request, tmp_path):
    return write(TABLE, tmp_path / "t", request.param)


def test_every_numeric_type_is_read_and_every_other_is_named(path):
    got = read(path)
    assert got.features == ("small", "big", "half", "single", "flag", "money", "digits", "m.a", "dot.ted")
    assert got.rows == [
        [127, 2**63, 0.5, None, 1, 1234.57, 1.5, 1, 8, 1],
        [None, 1, 2, 0.25, None, -0.1, None, None, 9, 2],
    ]
    assert list(got.left_out) == ["coded", "at", "day", "span", "word", "list", "none", "m.s"]


def test_times_and_text_are_numbers_when_named(path):
    got = read(path, features=["AT", "day", "span", "digits"], labels=["word", "coded"])
    assert got.rows == [[1.5, 172800, 60, 1.5, 1], [None, -86400, None, None, 2]]
    assert got.faults == [("t, row 2", "not_numeric", "digits", "x")]
    assert got.labels == {"word": ["u", None], "coded": ["5", "7"]}
    with pytest.raises(InputError, match=r"'list'.*list<.*not numbers"):
        read(path, features=["list"])


def test_a_compressed_file_is_read_and_a_cut_one_refused(path, tmp_path):
    data = path.read_bytes()
    assert read(save(tmp_path, gzip.compress(data), "packed")).rows == read(path).rows
    with pytest.raises(InputError, match="not a readable"):
        read(save(tmp_path, data[:-100], "cut"))


@pytest.mark.parametrize("kind", ["parquet", "file", "stream"])
def test_nulls_stay_in_place_across_batches(tmp_path, kind):
    values = [None if i % 5 == 0 else float(i) for i in range(2500)]
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(arrow, "_BATCH_CELLS", 1)
        got = read(write(pa.table({"y": values}), tmp_path / "t", kind))
    assert got.rows == [[value] for value in values]


def test_a_range_of_row_groups_is_located_from_the_start_of_the_file(tmp_path):
    path = str(write(pa.table({"y": range(30)}), tmp_path / "t", "parquet"))
    choice = Choice(Columns((), "y"), ReadOptions())
    (batch,) = file_batches(open_source(path), choice, range(1, 3))
    assert (batch.y.tolist(), batch.locate(0)) == (list(range(7, 21)), f"{path}, row 8")


def test_columns_that_are_not_needed_are_not_decoded(tmp_path):
    path = write(pa.table({"a": [1.0], "other": [2.0], "y": [3.0]}), tmp_path / "t", "parquet")
    chunk = pq.read_metadata(path).row_group(0).column(1)
    data, start = bytearray(path.read_bytes()), chunk.dictionary_page_offset
    data[start : start + chunk.total_compressed_size] = b"\xff" * chunk.total_compressed_size
    path.write_bytes(data)
    assert read(path, features=["a"]).rows == [[1, 3]]
    with pytest.raises(InputError, match="not a readable Parquet file"):
        read(path)


def test_a_pandas_index_and_an_empty_column_are_no_covariates(tmp_path):
    pandas = pytest.importorskip("pandas")
    frame = pandas.DataFrame({"a": [1, 2, 3], "gap": np.nan, "y": [4, 5, 6]}, index=[9, 3, 7])
    frame.to_parquet(tmp_path / "t")
    got = read(tmp_path / "t")
    assert (got.features, list(got.left_out)) == (("a",), ["gap", "__index_level_0__"])


def test_a_partitioned_folder_gives_its_keys_as_columns(tmp_path):
    table = pa.table({"year": [2023, 2024], "a": [1, 2], "y": [3, 4]})
    pq.write_to_dataset(table, tmp_path / "set", partition_cols=["year"])
    save(tmp_path, "", "set/_SUCCESS")
    assert list(read(tmp_path / "set").left_out) == ["year"]
    assert read(tmp_path / "set", features=["year", "a"]).rows == [[2023, 1, 3], [2024, 2, 4]]


def test_a_table_without_rows_gives_an_empty_batch(tmp_path):
    got = read(write(TABLE.select(["small", "y"]).slice(0, 0), tmp_path / "t", "parquet"))
    assert (got.features, got.rows) == (("small",), [])


def test_int96_times_far_from_today_keep_their_value(tmp_path):
    times = [dt.datetime(1, 1, 1), dt.datetime(2020, 1, 1, 0, 0, 0, 250), dt.datetime(9999, 12, 31)]
    pq.write_table(
        pa.table({"y": times}), tmp_path / "t", use_deprecated_int96_timestamps=True, store_schema=False
    )
    assert read(tmp_path / "t").rows == [[time.replace(tzinfo=dt.UTC).timestamp()] for time in times]


def test_a_page_that_fails_its_checksum_is_refused(tmp_path):
    plain = {"compression": "none", "use_dictionary": False, "write_statistics": False}
    pq.write_table(pa.table({"y": [1.5, 2.5]}), path := tmp_path / "t", write_page_checksum=True, **plain)
    path.write_bytes(path.read_bytes().replace(np.float64(2.5).tobytes(), np.float64(9).tobytes()))
    with pytest.raises(InputError, match="checksum"):
        read(path)


def test_a_footer_that_says_no_rows_is_not_believed(tmp_path):
    data = write(pa.table({"y": range(11)}), tmp_path / "t", "parquet").read_bytes()
    assert data.count(b"\x16\x16\x19") == 1  # the field num_rows, with the value 11, before the row groups
    path = save(tmp_path, data.replace(b"\x16\x16\x19", b"\x16\x00\x19"))
    assert (pq.read_metadata(path).num_rows, len(read(path).rows)) == (0, 11)


@pytest.mark.parametrize("plaintext_footer", [True, False])
def test_encryption_is_named_and_the_open_columns_can_be_read(tmp_path, plaintext_footer):
    encryption = pytest.importorskip("pyarrow.parquet.encryption")

    class Client(encryption.KmsClient):
        def wrap_key(self, key, name):
            return key.hex()

    settings = encryption.EncryptionConfiguration(
        "f", column_keys={"k": ["z"]}, plaintext_footer=plaintext_footer
    )
    factory = encryption.CryptoFactory(lambda _: Client())
    properties = factory.file_encryption_properties(encryption.KmsConnectionConfig(), settings)
    pq.write_table(pa.table({"x": [1], "z": [2], "y": [3]}), tmp_path / "t", encryption_properties=properties)
    with pytest.raises(
        InputError, match="column 'z' .* is encrypted" if plaintext_footer else "an encrypted"
    ):
        read(tmp_path / "t")
    if plaintext_footer:
        assert read(tmp_path / "t", features=["x"]).rows == [[1, 3]]


@pytest.mark.parametrize("writer", ["write_ipc", "write_ipc_stream", "write_parquet"])
def test_the_string_views_and_categories_of_polars_are_read(tmp_path, writer):
    cells = ["1", None, "2"]
    types = {"s": pl.String, "c": pl.Categorical, "e": pl.Enum(["2", "1"])}
    frame = pl.DataFrame(
        {**{name: pl.Series(cells, dtype=type) for name, type in types.items()}, "y": [1, 2, 3]}
    )
    getattr(frame, writer)(tmp_path / "t")
    got = read(tmp_path / "t", features=list(types), labels=list(types))
    assert (got.labels, got.rows[2]) == (dict.fromkeys(types, cells), [2, 2, 2, 3])


@pytest.mark.parametrize("format", ["parquet", "arrow"])
@pytest.mark.parametrize("odd", [None, "", "soon", '"2024-01-01"', "17"])
def test_long_columns_of_text_give_their_times_and_keys(tmp_path, format, odd):
    size, path = 25_000, tmp_path / f"t.{format}"
    seconds = 1_700_000_000 + np.arange(size) % 3000
    cells = [f"{time}Z" for time in seconds.astype("datetime64[s]")]
    cells[7] = odd
    frame = pl.DataFrame({"t": cells, "y": np.ones(size)})
    frame.write_parquet(path) if format == "parquet" else frame.write_ipc(path)
    got = read(path, features=["t"], labels=["t"])
    expected = seconds.tolist()
    expected[7] = 17 if odd == "17" else None
    assert [row[0] for row in got.rows] == expected
    assert got.labels["t"] == [cell.replace("T", " ").rstrip("Z") if cell else None for cell in cells]
    assert [fault[-1] for fault in got.faults] == [odd] * (odd in ("soon", '"2024-01-01"'))
