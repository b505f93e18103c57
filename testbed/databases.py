"""Databases to run a policy's SQL on. PostgreSQL and MySQL are real servers, with their data in a temporary folder."""

import os
import shutil
import sqlite3
import subprocess
import tempfile
from contextlib import closing, contextmanager, suppress
from pathlib import Path

import duckdb

from deploy.kafka.broker import CACHE, free_port
from testbed.harness import wait_for

PROGRAMS = CACHE / "databases/bin"


def sqlite():
    return closing(sqlite3.connect(":memory:"))


def duck():
    return closing(duckdb.connect())


@contextmanager
def postgres():
    import pg8000.dbapi

    port = free_port()
    prepare = ["initdb", "--pgdata=data", "--username=test", "--auth=trust", "--encoding=UTF8", "--no-sync"]
    serve = ["postgres", "-D", "data", "-h", "127.0.0.1", "-p", str(port), "-k", ""]
    with _server(prepare, serve, lambda: pg8000.dbapi.connect("test", "127.0.0.1", "postgres", port)) as connection:
        connection.autocommit = True
        yield connection


@contextmanager
def mysql():
    import pymysql

    port, mysqld = free_port(), ["mysqld", "--no-defaults", "--datadir={folder}/data"]
    serve = [*mysqld, "--bind-address=127.0.0.1", f"--port={port}", "--socket=socket", "--mysqlx=OFF"]
    with _server(
        [*mysqld, "--initialize-insecure"], serve, lambda: pymysql.connect(host="127.0.0.1", port=port, user="root")
    ) as connection:
        connection.query("CREATE DATABASE test"), connection.select_db("test")
        yield connection


@contextmanager
def _server(prepare, serve, connect):
    def connected():
        assert server.poll() is None, Path(folder, "log").read_text()
        with suppress(Exception):  # each driver has its own kinds
            return connect()

    with tempfile.TemporaryDirectory() as folder, open(Path(folder, "log"), "w") as log:
        options = {"cwd": folder, "stdout": log, "stderr": log}
        if os.geteuid() == 0:  # neither server runs as root
            shutil.chown(folder, "nobody")
            options["user"] = "nobody"
        commands = [[PROGRAMS / name, *(w.format(folder=folder) for w in words)] for name, *words in (prepare, serve)]
        assert subprocess.run(commands[0], **options).returncode == 0, Path(folder, "log").read_text()
        with subprocess.Popen(commands[1], **options) as server:
            try:
                with closing(wait_for(connected)) as connection:
                    yield connection
            finally:
                server.terminate()
