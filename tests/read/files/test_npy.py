import gzip

import numpy as np
import pytest

import iboss_stream as ib
from iboss_stream._batches.batch import Columns
from iboss_stream._errors import InputError
from iboss_stream._read.files.binary import npy
from iboss_stream._read.files.options import ReadOptions
from iboss_stream._read.files.read import read_files
from tests.read.files.reading import read, save

TABLE = np.random.default_rng(0).integers(0, 99, (50, 3))
NAMES = ["a", "b", "y"]


@pytest.mark.parametrize("type", ["f8", "f4", "f2", ">f8", "i2", "u8"])
@pytest.mark.parametrize("order", "CF")
def test_any_real_type_and_order_gives_the_fit_of_the_array(tmp_path, monkeypatch, type, order):
    monkeypatch.setattr(npy, "_BATCH_BYTES", 100)
    np.save(tmp_path / "t.npy", TABLE.astype(type, order=order))
    assert read(tmp_path / "t.npy", columns=NAMES).rows == TABLE.tolist()
    expected = ib.fit((TABLE[:, :2], TABLE[:, 2]), k=50).coef
    assert ib.fit(tmp_path / "t.npy", target="column_3", k=50).coef == pytest.approx(expected)


def test_the_rows_are_not_copied(tmp_path):
    np.save(path := tmp_path / "t.npy", TABLE.astype(float))
    (batch,) = read_files([path], Columns(None, "y"), ReadOptions(columns=NAMES))
    np.load(path, "r+")[0, 0] = -1
    assert batch.X[0, 0] == -1


def test_a_compressed_array_is_read(tmp_path):
    np.save(path := tmp_path / "t.npy", TABLE)
    assert (
        read(save(tmp_path, gzip.compress(path.read_bytes())), "b", columns=NAMES).rows[0][2] == TABLE[0, 1]
    )


@pytest.mark.parametrize(
    ("array", "message"),
    [
        (TABLE, "no names: give --columns"),
        (np.zeros((2, 2, 2)), "no table"),
        (TABLE * 1j, "complex128"),
        (np.array([{}, 1], object), "Python objects"),
    ],
)
def test_what_is_no_table_of_numbers_is_refused(tmp_path, array, message):
    np.save(tmp_path / "t.npy", array)
    with pytest.raises(InputError, match=message):
        read(tmp_path / "t.npy")


def test_a_file_cut_short_and_an_archive_of_several_arrays_are_refused(tmp_path):
    np.save(path := tmp_path / "t.npy", TABLE)
    with pytest.raises(InputError, match="cut short"):
        read(save(tmp_path, path.read_bytes()[:-8], "cut.npy"), columns=NAMES)
    np.savez(tmp_path / "t.npz", X=TABLE, Z=TABLE)
    with pytest.raises(InputError, match="several arrays"):
        read(tmp_path / "t.npz", columns=NAMES)
