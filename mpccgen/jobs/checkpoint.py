"""The restart file: the progress of every job of one command, in HDF5. docs/formats.md has the layout."""

import io
from collections.abc import Sequence
from pathlib import Path

import h5py
import numpy as np

from mpccgen.errors import InputError
from mpccgen.files import replace_file
from mpccgen.remarks import Doubt, Remark, Remedy

from .documents import Document
from .identity import OPTIMISATION, differences, digest, identity
from .job import Job
from .migration import migrate, old_identity
from .progress import Progress
from .records import put_array, put_json, put_snapshot, read_json, read_snapshot
from .sentences import announce

FORMAT, VERSION = "mpccgen checkpoint", 2
REMEDY = "It was left as it is. Give another --checkpoint file, or delete this one to start afresh."


class Checkpoint:
    def __init__(self, path: str, jobs: Sequence[Job], sought: str | None = None) -> None:
        """Reads the file if there is one, and otherwise writes it. An optimisation says what is `sought`."""
        self.path, self.jobs, self.identity = path, jobs, identity(jobs)
        if sought:
            self.identity[OPTIMISATION] = digest(sought)
        self.history: list[Document] = []  # of an optimisation: every geometry that has a gradient
        self.progress = [Progress() for _ in jobs]
        self.remarks: list[Remark] = []
        if Path(path).exists():
            self._read()
            return
        try:
            replace_file(path, self._image())
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Give another path for --checkpoint.") from None

    def save(self) -> None:
        """A failure, such as a full disk, does not cost the run."""
        try:
            replace_file(self.path, self._image())
        except OSError as error:
            doubt = Doubt(
                f"Cannot update the checkpoint {self.path}: {error.strerror}. "
                "The last good one is kept, and the run goes on.",
                (Remedy("Free some space, and the next iteration is saved again."),),
            )
            if doubt not in self.remarks:
                self.remarks.append(doubt)
                announce([doubt])

    def _image(self) -> memoryview:
        """Built in memory, because HDF5 does not survive a failed write."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w", libver="v110") as file:  # from this version on, its own records have checksums
            file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
            put_json(file, "identity", self.identity)
            put_json(file, "results", [progress.results for progress in self.progress])
            if self.history:
                put_json(file, "history", self.history)
            for index, progress in enumerate(self.progress):
                if progress.density is not None:
                    group = file.create_group(f"jobs/{index}")
                    put_array(group, "density", progress.density)
                    for stage, snapshot in progress.snapshots.items():
                        put_snapshot(group.create_group(stage), snapshot)
        return buffer.getbuffer()

    def _read(self) -> None:
        damaged = InputError(f"{self.path} is truncated, damaged, or not a checkpoint of mpccgen. {REMEDY}")
        if not Path(self.path).is_file():
            raise damaged
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                if file.attrs["format"] != FORMAT.encode():
                    raise damaged
                version = int(file.attrs["version"])
                found = self._checked_identity(version, file)
                for progress, results in zip(self.progress, read_json(file["results"]), strict=True):
                    progress.results = results
                self.history = read_json(file["history"]) if "history" in file else []
                for index, group in file["jobs"].items() if "jobs" in file else ():
                    progress = self.progress[int(index)]
                    progress.density = group["density"][()]
                    progress.snapshots = {stage: read_snapshot(group[stage]) for stage in group if stage != "density"}
            if version == 1:
                migrate(self.jobs, self.progress, found)
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {self.path}: permission denied. {REMEDY}") from error
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError):
            raise damaged from None

    def _checked_identity(self, version: int, file: h5py.File) -> dict[str, str]:
        if version not in (1, VERSION):
            raise InputError(
                f"{self.path} has checkpoint version {version}, and this mpccgen reads up to {VERSION}. {REMEDY}"
            )
        found = read_json(file["identity"])
        is_current = version == VERSION or OPTIMISATION in self.identity  # version 1 had no optimisations
        if differing := differences(found, self.identity if is_current else old_identity(self.jobs, found)):
            what = ", ".join(differing)
            raise InputError(f"The checkpoint {self.path} is from another job: it differs in its {what}. {REMEDY}")
        return found
