"""The SQLite file that keeps the labels. Rows are only ever added. ``docs/formats.md`` describes it."""

import json
import sqlite3
from collections.abc import Iterable, Iterator
from contextlib import closing, contextmanager
from dataclasses import fields
from datetime import datetime, timedelta, timezone
from pathlib import Path
from typing import Any

import numpy as np

from lightning_dufp.errors import DuFPError
from lightning_dufp.review.records import Draw, Event, Handout, Origin

FORMAT_VERSION = 1
FILE_NAME = "labels.sqlite"
_APPLICATION_ID = int.from_bytes(b"DuFP", "big")
_WAIT_SECONDS = 60
_ORIGIN = ", ".join(field.name for field in fields(Origin))
_TABLES = {
    "rankings": """pool_id TEXT, digest TEXT NOT NULL, ids_digest TEXT, positions INTEGER NOT NULL,
        inputs INTEGER NOT NULL, class_names TEXT NOT NULL, probe TEXT NOT NULL, dataloader_idx INTEGER NOT NULL""",
    "labels": """ranking INTEGER NOT NULL REFERENCES rankings, time TEXT NOT NULL, position INTEGER NOT NULL,
        label INTEGER, source TEXT NOT NULL, input_id TEXT, UNIQUE (time, position, ranking)""",
    "draws": """ranking INTEGER NOT NULL REFERENCES rankings, time TEXT NOT NULL, predictions TEXT NOT NULL,
        positions TEXT NOT NULL, chances TEXT NOT NULL, excluded TEXT NOT NULL, spread REAL NOT NULL,
        open_ended INTEGER NOT NULL, UNIQUE (time, ranking)""",
    "handouts": """ranking INTEGER NOT NULL REFERENCES rankings, time TEXT NOT NULL, predictions TEXT NOT NULL,
        UNIQUE (time, ranking)""",
}


class Transaction:
    """One consistent view of the store. Readers return (row number, ranking number, record)."""

    def __init__(self, connection: sqlite3.Connection) -> None:
        self._run, self._run_many = connection.execute, connection.executemany

    def origins(self) -> dict[int, Origin]:
        found = {}
        for number, *row, names, probe, loader in self._run(f"SELECT id, {_ORIGIN} FROM rankings"):
            names = json.loads(names)
            values: list[Any] = [*row, names and tuple(names), tuple(json.loads(probe)), loader]
            found[number] = Origin(*values)
        return found

    def events(self, after: int = 0) -> list[tuple[int, int, Event]]:
        rows = self._run("SELECT * FROM labels WHERE id > ? ORDER BY id", (after,))
        return [(row[0], row[1], Event(*row[2:])) for row in rows]

    def draws(self, after: int = 0) -> list[tuple[int, int, Draw]]:
        found = []
        for number, origin, time, predictions, *lists, spread, open_ended in self._run(
            "SELECT * FROM draws WHERE id > ? ORDER BY id", (after,)
        ):
            positions, chances, excluded = map(json.loads, lists)
            draw = Draw(
                time,
                predictions,
                np.array(positions, np.int64),
                np.array(chances),
                np.array(excluded, np.int64),
                spread,
                bool(open_ended),
            )
            found.append((number, origin, draw))
        return found

    def handouts(self) -> list[tuple[int, int, Handout]]:
        return [(row[0], row[1], Handout(*row[2:])) for row in self._run("SELECT * FROM handouts")]

    def time_of(self, table: str, number: int) -> str | None:
        row = self._run(f"SELECT time FROM {table} WHERE id = ?", (number,)).fetchone()
        return row[0] if row else None

    def now(self) -> str:
        """Later than every stored time, even if the clock was set back: the latest label is the one that holds."""
        time = datetime.now(timezone.utc)
        for table in ("labels", "draws", "handouts"):
            if last := self._run(f"SELECT max(time) FROM {table}").fetchone()[0]:
                time = max(time, datetime.fromisoformat(last) + timedelta(microseconds=1))
        return time.isoformat(timespec="microseconds")

    def append(
        self, origin: Origin, events: Iterable[Event] = (), draws: Iterable[Draw] = (), handouts: Iterable[Handout] = ()
    ) -> None:
        """Add records. One that is there already is passed over, so copying twice does no harm."""
        number = next((number for number, stored in self.origins().items() if stored == origin), None)
        if number is None:
            *row, names, probe, loader = vars(origin).values()
            values = (*row, json.dumps(names), json.dumps(probe), loader)
            number = self._run(f"INSERT INTO rankings ({_ORIGIN}) VALUES (?, ?, ?, ?, ?, ?, ?, ?)", values).lastrowid
        rows = (
            (
                draw.time,
                draw.predictions,
                *(json.dumps(part.tolist()) for part in (draw.positions, draw.chances, draw.excluded)),
                draw.spread,
                draw.open_ended,
            )
            for draw in draws
        )
        for table, width, records in (("labels", 5, events), ("draws", 7, rows), ("handouts", 2, handouts)):
            self._run_many(
                f"INSERT INTO {table} VALUES (NULL, ?{', ?' * width}) ON CONFLICT DO NOTHING",
                ((number, *record) for record in records),
            )


class Store:
    """The file at ``path``, which the first write creates; with no path, the same in memory.

    A file is opened for one transaction at a time, so any thread or process may use it, and it can be copied whenever
    nobody writes. SQLite's default journal is kept, because its write-ahead log fails on network drives.
    """

    def __init__(self, path: Path | None = None) -> None:
        self.path, self._seen = path, False
        self._memory = _connect(":memory:")
        _create(self._memory)

    @contextmanager
    def reading(self) -> Iterator[Transaction]:
        with self._transaction(write=False) as transaction:
            yield transaction

    @contextmanager
    def writing(self) -> Iterator[Transaction]:
        """All of the block's rows are on the disk when it ends, or none are."""
        with self._transaction(write=True) as transaction:
            yield transaction

    def absorb(self, other: "Store") -> None:
        """Add all that ``other`` holds and this store lacks."""
        with other.reading() as source:
            origins, events, draws, handouts = source.origins(), source.events(), source.draws(), source.handouts()
        with self.writing() as target:
            for number, origin in origins.items():
                target.append(
                    origin,
                    (record for _, owner, record in events if owner == number),
                    (record for _, owner, record in draws if owner == number),
                    (record for _, owner, record in handouts if owner == number),
                )

    @contextmanager
    def _transaction(self, write: bool) -> Iterator[Transaction]:
        try:
            if self.path is not None and self._has_file(self.path, write):
                with closing(_connect(self.path)) as connection, connection:
                    connection.execute("PRAGMA synchronous = EXTRA")
                    connection.execute("BEGIN IMMEDIATE" if write else "BEGIN")
                    if self._is_ready(connection, write):
                        self._seen = True
                        yield Transaction(connection)
                        return
            with self._memory:  # For a file that is not there yet, this one stands in, and stays empty.
                self._memory.execute("BEGIN")
                yield Transaction(self._memory)
        except (sqlite3.OperationalError, OSError) as error:
            verb = "written, so nothing of this call was stored" if write else "read"
            raise DuFPError(
                f"The label store {self.path} could not be {verb} ({error}). Check that its folder can be written "
                "to, that the disk has room, and that no other program holds the file."
            ) from None
        except sqlite3.DatabaseError as error:
            raise DuFPError(
                f"{self.path} is damaged, or is not a label store ({error}). It was left as it is. Put a copy back, "
                "or move it away to start anew."
            ) from None

    def _has_file(self, path: Path, create: bool) -> bool:
        """A new store in the place of one that was moved would split the labels."""
        if path.exists():
            return True
        if self._seen or (create and not path.parent.is_dir()):
            raise DuFPError(
                f"{path if path.parent.is_dir() else path.parent} has been moved or deleted since this review was "
                f"opened{', so nothing was stored' * create}. Put it back, or open the run again where it is now."
            )
        return create

    def _is_ready(self, connection: sqlite3.Connection, create: bool) -> bool:
        if connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0] == 0:
            if create:
                _create(connection)
            return create
        if connection.execute("PRAGMA application_id").fetchone()[0] != _APPLICATION_ID:
            raise sqlite3.DatabaseError("it is another program's database")
        if (version := connection.execute("PRAGMA user_version").fetchone()[0]) > FORMAT_VERSION:
            raise DuFPError(f"{self.path} is in the newer label format {version}. Upgrade lightning-dufp.")
        return True


def _connect(path: Path | str) -> sqlite3.Connection:
    return sqlite3.connect(path, _WAIT_SECONDS, isolation_level=None, check_same_thread=False)


def _create(connection: sqlite3.Connection) -> None:
    for table, columns in _TABLES.items():
        connection.execute(f"CREATE TABLE {table} (id INTEGER PRIMARY KEY, {columns})")
    connection.execute(f"PRAGMA application_id = {_APPLICATION_ID}")
    connection.execute(f"PRAGMA user_version = {FORMAT_VERSION}")
