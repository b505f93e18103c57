"""Looks for a text in every byte of a folder, where compression would hide it too."""

import gzip
import sqlite3
import zipfile
from contextlib import closing

import pyarrow.parquet as parquet


def contents(path):
    yield path.read_bytes()
    if path.suffix == ".zip":
        with zipfile.ZipFile(path) as archive:
            yield from map(archive.read, archive.namelist())
    if path.suffix == ".parquet":
        yield str(parquet.ParquetFile(path).read().to_pydict()).encode()
    if path.name == "policies.sqlite":
        with closing(sqlite3.connect(path)) as database:
            yield from (gzip.decompress(row[0]) for row in database.execute("SELECT snapshot FROM contents"))


def files_holding(text, folder):
    found = set()
    for path in folder.rglob("*"):
        try:
            if path.is_file() and any(text.encode() in data for data in contents(path)):
                found.add(path.name)
        except FileNotFoundError:  # the service has replaced it, so look again
            return files_holding(text, folder)
    return found
