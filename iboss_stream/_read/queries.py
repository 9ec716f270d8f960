"""Results of queries, a bounded part at a time. They are known by their protocols, so none is imported."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from operator import itemgetter
from typing import Any

import numpy as np

from iboss_stream._batches.batch import Columns
from iboss_stream._batches.choice import HEAD_ROWS
from iboss_stream._errors import InputError, listing
from iboss_stream._read.frames import is_frame

_FETCHED_CELLS = 1 << 17
"""About how many are held at a time where each is a Python object."""


def query_batches(source: Any, wanted: Columns) -> Iterable[Any] | None:
    """Frames or dicts of columns. None if the source is in memory already, or of another kind."""
    if _has(source, "collect_batches"):  # a lazy frame of polars
        return source.collect_batches()
    is_stream = _has(source, "__arrow_c_stream__")
    if _has(source, "fetchmany") and not is_stream:  # a relation of DuckDB has both, and Arrow is quicker
        return _fetched(source, wanted)
    if _has(source, "scanner") and _has(source, "to_batches"):  # a dataset of pyarrow
        return _scanned(source, wanted)
    if _has(source, "to_reader"):  # its scanner
        return _arrow_batches(source.to_reader(), wanted)
    if not (is_stream or is_frame(source)) or _is_in_memory(source):
        return None
    if not is_stream:
        raise InputError(
            f"cannot read a {type(source).__name__} of {type(source).__module__.partition('.')[0]}: pass an "
            "iterable of its parts as pandas, polars or Arrow frames or, for Dask, use iboss_stream.dask"
        )
    import pyarrow as pa

    try:
        return _arrow_batches(pa.RecordBatchReader.from_stream(source), wanted)
    except pa.ArrowInvalid as error:
        raise InputError(f"the Arrow stream of this {type(source).__name__} is no table: {error}") from error


def _has(source: Any, method: str) -> bool:
    """A frame has an attribute for each of its columns, but none of those can be called."""
    return callable(getattr(source, method, None))


def _is_in_memory(source: Any) -> bool:
    from narwhals.dependencies import is_into_dataframe, is_into_series

    return is_into_dataframe(source) or is_into_series(source) or type(source).__name__ == "RecordBatch"


def _arrow_batches(reader: Any, wanted: Columns) -> Iterator[Any]:
    places = _places(reader.schema.names, wanted)
    return (batch.select(places) for batch in reader)


def _scanned(dataset: Any, wanted: Columns) -> Iterator[Any]:
    """Only the columns in use are decoded. Left to its defaults, pyarrow reads ahead without limit."""
    from pyarrow.dataset import ParquetFragmentScanOptions

    names = dataset.schema.names
    defaults = getattr(getattr(dataset, "format", None), "default_fragment_scan_options", None)
    is_plain_parquet = (
        isinstance(defaults, ParquetFragmentScanOptions) and defaults == ParquetFragmentScanOptions()
    )
    return dataset.to_batches(
        columns=[names[place] for place in _places(names, wanted)],
        use_threads=False,
        batch_readahead=1,
        fragment_readahead=1,
        # To pre-buffer is to hold a whole file. Options that the caller has set may hold keys, so they stay.
        fragment_scan_options=ParquetFragmentScanOptions(pre_buffer=False) if is_plain_parquet else None,
    )


def _fetched(cursor: Any, wanted: Columns) -> Iterator[Any]:
    """From a cursor of the DB-API, or a result of SQLAlchemy."""
    rows = cursor.fetchmany(HEAD_ROWS)  # a cursor on the server may have no description until it is asked
    names = _names(cursor)
    places = _places(names, wanted)
    is_nested = any(name not in names and name.partition(".")[0] in names for name in wanted.names)
    while rows:
        keys = names if isinstance(rows[0], Mapping) else range(len(names))
        if is_nested:  # only records are looked into
            yield [{names[place]: row[keys[place]] for place in places} for row in rows]
        else:
            cells = {names[place]: map(itemgetter(keys[place]), rows) for place in places}
            yield {name: np.fromiter(column, object, len(rows)) for name, column in cells.items()}
        rows = cursor.fetchmany(max(_FETCHED_CELLS // len(names), 1))


def _names(cursor: Any) -> list[str]:
    if description := getattr(cursor, "description", None):
        return [column[0] for column in description]
    if _has(cursor, "keys"):
        return list(cursor.keys())
    raise InputError(f"this {type(cursor).__name__} names no columns; execute a query that selects some")


def _places(names: Sequence[str], wanted: Columns) -> list[int]:
    """Of the columns to hand on. A join may repeat a name, which does no harm unless it is in use."""

    def holders(path: str) -> set[str]:
        return {name for name in names if path == name or path.startswith(f"{name}.")}

    found = list(map(holders, wanted.names))
    used = set(names) if wanted.features is None or wanted.whole else set().union(*found)
    times = Counter(names)
    if twice := [name for name in times if times[name] > 1 and name in used]:
        raise InputError(f"the source has several columns named {listing(twice)}; rename them, as with AS")
    # If one is lacking, its error is to suggest the others.
    return [
        place for place, name in enumerate(names) if times[name] == 1 and (name in used or not all(found))
    ]
