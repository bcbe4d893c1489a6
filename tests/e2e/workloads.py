"""Applications that remember what they were told is durable."""

import contextlib
import itertools
import os
import random
import sqlite3
import threading

from harness import noise, wait_until


class Workload:
    def __init__(self, directory):
        self.directory = directory
        self.numbers = itertools.count()
        self.acknowledged = []
        self.thread = self.error = None

    def work(self, stop):
        try:
            with self.session() as commit:
                while not stop.is_set():
                    number = next(self.numbers)
                    commit(number)
                    self.acknowledged.append(number)
        except (OSError, sqlite3.Error) as error:
            self.error = error

    @contextlib.contextmanager
    def running(self):
        """The work ends at its first error, which a killed primary causes."""
        stop = threading.Event()
        self.error = None
        self.thread = threading.Thread(target=self.work, args=(stop,), daemon=True)
        self.thread.start()
        try:
            yield
        finally:
            stop.set()
        wait_until(lambda: not self.thread.is_alive(), "the workload to end")

    def await_commits(self, count):
        goal = len(self.acknowledged) + count
        wait_until(lambda: self.error or len(self.acknowledged) >= goal, "commits")
        assert self.error is None

    @staticmethod
    def content(number):
        return noise(random.Random(number).choice([10, 3000, 9000, 70000]), number)


class FileWorkload(Workload):
    """Writes, syncs and renames files, with unsynced litter among them."""

    @contextlib.contextmanager
    def session(self):
        yield self.commit

    def commit(self, number):
        (self.directory / f"litter{number % 7}").write_bytes(self.content(number + 1))
        with open(self.directory / "draft", "wb") as file:
            file.write(self.content(number))
            file.flush()
            os.fsync(file.fileno())
        os.rename(self.directory / "draft", self.directory / f"file{number}")
        directory = os.open(self.directory, os.O_RDONLY)
        try:
            os.fsync(directory)
        finally:
            os.close(directory)

    def verify(self):
        assert self.acknowledged
        for number in self.acknowledged:
            assert (self.directory / f"file{number}").read_bytes() == self.content(number)


class SqliteWorkload(Workload):
    def connect(self):
        return contextlib.closing(sqlite3.connect(self.directory / "ledger.db"))

    @contextlib.contextmanager
    def session(self):
        with self.connect() as database:
            database.executescript("""
                pragma journal_mode = wal; pragma synchronous = full; pragma wal_autocheckpoint = 50;
                create table if not exists rows (number integer primary key, content blob);""")

            def commit(number):
                with database:
                    database.execute("insert into rows values (?, ?)", (number, self.content(number)))
            yield commit

    def verify(self):
        assert self.acknowledged
        with self.connect() as database:
            assert database.execute("pragma integrity_check").fetchall() == [("ok",)]
            rows = dict(database.execute("select number, content from rows"))
        for number in self.acknowledged:
            assert rows.get(number) == self.content(number)
