"""From what the user typed to the files to read."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Iterable
from pathlib import Path

from iboss_stream._errors import InputError, listing

STDIN = "-"
_PACKED = r"(\.(gz|zst|bz2|xz|lz4|zip))?$"
_DATA = re.compile(
    r"\.(csv|tsv|tab|psv|jsonl?|ndjson|parquet|parq|pq|arrows?|feather|ipc|xls[xm]|npy)" + _PACKED
)
_PROSE = re.compile(r"(readme|licen[cs]e).*|.*\.(md|pdf|html?|docx?|png|jpe?g|crc)")
_TABLE_LOG = re.compile(
    r"(?:^|/)(?:(?P<delta>_delta_log)|(?P<hudi>\.hoodie)"
    r"|(?P<iceberg>metadata/[^/]*\.metadata\.json)(?:\.gz)?)(?:/|$)"
)
_TABLE_KINDS = {"delta": "a Delta Lake", "hudi": "a Hudi", "iceberg": "an Iceberg"}


def expand(paths: Iterable[str | os.PathLike[str]]) -> tuple[list[str], list[str]]:
    """The files that the paths, folders and globs stand for, and notes on the choice."""
    files: list[str] = []
    notes: list[str] = []
    for given in paths:
        for path in _matches(os.fspath(given), notes):
            if path != STDIN and os.path.isdir(path):
                inside, remarks = choose_data(_walk(path), path)
                files += [os.path.join(path, name) for name in inside]
                notes += remarks
            else:
                files.append(path)
    if not files:
        raise InputError("no file to read; give a path, or - for standard input")
    if files.count(STDIN) > 1:
        raise InputError("standard input (-) can be read only once")
    _check_not_in_table({os.path.dirname(path) for path in files if path != STDIN})
    return files, notes


def choose_data(names: Iterable[str], where: str) -> tuple[list[str], list[str]]:
    """The data files among the contents of a folder or an archive, and a note on the others."""
    names = list(names)
    _refuse_table_log(names, where)
    visible = sorted((name for name in names if not any(map(_hidden, name.split("/")))), key=_natural)
    data = [name for name in visible if _DATA.search(name.lower())] or [
        name for name in visible if not _PROSE.fullmatch(os.path.basename(name).lower())
    ]
    if not data:
        raise InputError(f"{where} holds no data files")
    others = sorted(set(visible) - set(data))
    return data, [f"{where}: not read, as they are not named like data: {listing(others)}"] if others else []


def _matches(given: str, notes: list[str]) -> list[str]:
    path = os.path.expanduser(given)
    if path == STDIN or os.path.exists(path):
        return [path]
    if "://" in path:
        raise InputError(
            f"cannot read {given}: only local files are read; download it, pipe it in as - or, in Python, "
            "pass it as an open file, such as fsspec gives"
        )
    if not re.search(r"[*?[]", path):
        raise InputError(f"no such file: {given}")
    root = os.path.dirname(re.split(r"[*?[]", path)[0])
    found = [
        os.path.relpath(name, root or ".").replace(os.sep, "/") for name in glob.glob(path, recursive=True)
    ]
    found = [name for name in found if not any(map(_hidden, name.split("/")))]
    folders = {name for name in found if os.path.isdir(os.path.join(root, name))}
    files = [name for name in found if name not in folders]
    if "**" in path:  # it has matched the files inside every folder that it matched
        folders = set()
    if not files and not folders:
        raise InputError(f"no file matches {given}")
    if files and not (folders and all(_PROSE.fullmatch(os.path.basename(name).lower()) for name in files)):
        files, remarks = choose_data(files, given)
        notes += remarks
    else:
        files = []
    return [os.path.join(root, name) for name in sorted([*files, *folders], key=_natural)]


def _check_not_in_table(folders: Iterable[str]) -> None:
    """Look for a table's log in each of these folders, and in all above them."""
    resolved = [Path(folder).resolve() for folder in folders]
    for folder in sorted({above for each in resolved for above in (each, *each.parents)}):
        patterns = ("_delta_log", ".hoodie", "metadata/*.metadata.json*")
        logs = (log for pattern in patterns for log in glob.glob(pattern, root_dir=folder))
        _refuse_table_log((log.replace(os.sep, "/") for log in logs), str(folder))


def _refuse_table_log(names: Iterable[str], where: str) -> None:
    if log := next(filter(None, map(_TABLE_LOG.search, names)), None):
        table = os.path.join(where, log.string[: log.start()]).rstrip("/")
        raise InputError(
            f"{table} is {_TABLE_KINDS[str(log.lastgroup)]} table: only its log tells which of its rows are "
            "live. Export the current version as Parquet, or read it with the table's own library and pass "
            "the batches to consume()"
        )


def _walk(folder: str) -> Iterable[str]:
    def refuse(error: OSError) -> None:
        raise InputError(f"cannot read {error.filename}: {error.strerror}")

    for root, _, names in os.walk(folder, onerror=refuse, followlinks=True):
        for name in names:
            yield os.path.relpath(os.path.join(root, name), folder).replace(os.sep, "/")


def _hidden(name: str) -> bool:
    """Dot files, lock files of Excel, and the bookkeeping of Spark and macOS (_SUCCESS, __MACOSX)."""
    return name.startswith((".", "_", "~$")) and name not in (".", "..") and "=" not in name


def _natural(name: str) -> list[str]:
    """Sorts part-2 before part-10."""
    return [re.sub(r"\d+", lambda digits: digits[0].zfill(20), name), name]
