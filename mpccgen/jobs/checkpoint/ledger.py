"""A batch's checkpoint: an SQLite file in which each job lies under its own identity, and is saved alone."""

import io
import sqlite3
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path

import h5py

from mpccgen.errors import InputError
from mpccgen.files import locked

from ..job import Job
from ..progress import Progress, Store
from .file import DAMAGE, IN_USE, REMEDY, image_of, read_progress, shelve, unsaved
from .identity import key_of

APPLICATION, VERSION = int.from_bytes(b"mpcc"), 1
PIECE = 2**26  # bytes; SQLite takes no more than a gigabyte in one value
CREATE = f"""
    PRAGMA auto_vacuum = FULL; BEGIN; PRAGMA application_id = {APPLICATION}; PRAGMA user_version = {VERSION};
    CREATE TABLE jobs (identity TEXT, piece INTEGER, image BLOB, PRIMARY KEY (identity, piece)); COMMIT;
"""


class Ledger(Store):
    def __init__(self, path: str, database: sqlite3.Connection) -> None:
        super().__init__([])
        self.path, self.database = path, database

    def progress_of(self, job: Job) -> Progress:
        """A job whose image is damaged starts afresh."""
        image = io.BytesIO()
        try:
            for (piece,) in self.database.execute(
                "SELECT image FROM jobs WHERE identity = ? ORDER BY piece", [key_of(job)]
            ):
                image.write(piece)
            if not image.tell():
                return Progress()
            with h5py.File(image, "r") as file:
                (progress,) = read_progress(file)
        except (*DAMAGE, sqlite3.Error):
            return Progress()
        shelve(progress.stages, job.settings.accuracy)
        return progress

    def save_one(self, job: Job, progress: Progress) -> None:
        key, image = key_of(job), image_of([progress])
        pieces = ((key, k, image[start : start + PIECE]) for k, start in enumerate(range(0, len(image), PIECE)))
        try:
            with self.database:
                self.database.execute("DELETE FROM jobs WHERE identity = ?", [key])
                self.database.executemany("INSERT INTO jobs VALUES (?, ?, ?)", pieces)
        except sqlite3.Error as error:
            unsaved(self, self.path, str(error))


@contextmanager
def opened_ledger(path: str) -> Iterator[Ledger]:
    """It has the lock of any checkpoint, in place of SQLite's own, which a network's file system may lack."""
    with locked(path, IN_USE):
        try:
            database = sqlite3.connect(f"{Path(path).resolve().as_uri()}?nolock=1", uri=True)
        except sqlite3.Error as error:
            raise InputError(f"Cannot open {path}: {error}. {REMEDY}") from None
        with closing(database):
            _prepare(database, path)
            yield Ledger(path, database)


def _prepare(database: sqlite3.Connection, path: str) -> None:
    foreign = InputError(f"{path} is damaged, or not the checkpoint of a batch. {REMEDY}")
    try:
        if not database.execute("PRAGMA page_count").fetchone()[0] and not Path(path).stat().st_size:
            database.executescript(CREATE)
        kind, version = (
            database.execute(f"PRAGMA {name}").fetchone()[0] for name in ("application_id", "user_version")
        )
    except sqlite3.OperationalError as error:
        raise InputError(f"Cannot use the checkpoint {path}: {error}. {REMEDY}") from None
    except sqlite3.Error:
        raise foreign from None
    if kind != APPLICATION:
        raise foreign
    if version > VERSION:
        raise InputError(f"{path} has the version {version}, and this mpccgen reads up to {VERSION}. {REMEDY}")
