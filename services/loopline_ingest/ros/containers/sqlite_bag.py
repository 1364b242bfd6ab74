"""Reads a ROS 2 bag's sqlite3 file."""

import sqlite3
from collections.abc import Collection, Iterator
from contextlib import closing
from pathlib import Path

from loopline_ingest.recording import Notes
from loopline_ingest.ros.containers.storage import LoggedMessage, Topic, short_type

MAGIC = b"SQLite format 3\0"


class SqliteBag:
    """The Container for one sqlite3 file. Of a damaged file, it gives the messages before the damage."""

    def __init__(self, path: Path, notes: Notes) -> None:
        self._path, self._notes = path, notes
        try:
            with closing(self._connect()) as database:
                rows = database.execute("SELECT id, name, type FROM topics").fetchall()
        except sqlite3.Error as error:
            raise ValueError(str(error)) from None
        self._names = {number: name for number, name, _ in rows}
        counts = dict.fromkeys(self._names, 0)
        for (number,) in self._rows("SELECT topic_id FROM messages"):
            counts[number] = counts.get(number, 0) + 1
        self.topics = [Topic(name, short_type(kind), False, counts[number]) for number, name, kind in rows]

    def read(self, topics: Collection[str]) -> Iterator[LoggedMessage]:
        wanted = ",".join(str(int(number)) for number, name in self._names.items() if name in topics)
        query = f"SELECT timestamp, topic_id, data FROM messages WHERE topic_id IN ({wanted}) ORDER BY timestamp"
        for time, number, data in self._rows(query):
            yield LoggedMessage(time, self._names[number], data)

    def _rows(self, query: str) -> Iterator[tuple]:
        try:
            with closing(self._connect()) as database:
                yield from database.execute(query)
        except sqlite3.Error as error:
            self._notes.warn(f"{self._path.name} is damaged or cut short ({error}); using the messages before that")

    def _connect(self) -> sqlite3.Connection:
        # Immutable needs no lock files, so read-only media work; but it would ignore a killed recorder's journal.
        has_journal = self._path.with_name(self._path.name + "-wal").exists()
        mode = "mode=ro" if has_journal else "immutable=1"
        database = sqlite3.connect(f"{self._path.resolve().as_uri()}?{mode}", uri=True)
        database.execute("PRAGMA writable_schema=ON")  # lets a file that is shorter than its header says be read
        return database
