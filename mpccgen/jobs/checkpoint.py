"""The restart file: the progress of every job of one command, in HDF5. docs/formats.md has the layout."""

import hashlib
import io
import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpccgen.errors import InputError
from mpccgen.files import replace_file

from .job import FRAGMENT_OPTIONS, Job, log
from .progress import Progress
from .records import put_array, put_json, put_snapshot, read_json, read_snapshot
from .settings import flag

FORMAT, VERSION = "mpccgen checkpoint", 1
REMEDY = "It was left as it is. Give another --checkpoint file, or delete this one to start afresh."


class Checkpoint:
    def __init__(self, path: str, jobs: Sequence[Job]) -> None:
        """Reads the file if there is one, and otherwise writes it."""
        self.path, self.identity = path, _identity(jobs)
        self.progress = [Progress() for _ in jobs]
        self.warnings: list[str] = []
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
            warning = (
                f"Cannot update the checkpoint {self.path}: {error.strerror}. The last good one is kept, and the run "
                "goes on. Free some space, and the next iteration is saved again."
            )
            if warning not in self.warnings:
                self.warnings.append(warning)
                log.warning("%s", warning)

    def _image(self) -> memoryview:
        """Built in memory, because HDF5 does not survive a failed write."""
        buffer = io.BytesIO()
        with h5py.File(buffer, "w", libver="v110") as file:  # from this version on, its own records have checksums
            file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
            put_json(file, "identity", self.identity)
            put_json(file, "results", [progress.results for progress in self.progress])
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
                self._check(int(file.attrs["version"]), file)
                for progress, results in zip(self.progress, read_json(file["results"]), strict=True):
                    progress.results = results
                for index, group in file["jobs"].items() if "jobs" in file else ():
                    progress = self.progress[int(index)]
                    progress.density = group["density"][()]
                    progress.snapshots = {stage: read_snapshot(group[stage]) for stage in group if stage != "density"}
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {self.path}: permission denied. {REMEDY}") from error
        except (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError):
            raise damaged from None

    def _check(self, version: int, file: h5py.File) -> None:
        if version != VERSION:
            raise InputError(
                f"{self.path} has checkpoint version {version}, and this mpccgen reads {VERSION}. {REMEDY}"
            )
        stored = read_json(file["identity"])
        if differing := [name for name in self.identity if stored[name] != self.identity[name]]:
            what = ", ".join(["geometry"] if "geometry" in differing else differing)
            raise InputError(f"The checkpoint {self.path} is from another job: it differs in its {what}. {REMEDY}")


def _identity(jobs: Sequence[Job]) -> dict[str, str]:
    """Digests of all that decides the answer, by the name that a refusal gives it."""
    traits = [_traits(job) for job in jobs]
    return {name: hashlib.sha256(json.dumps([t[name] for t in traits]).encode()).hexdigest() for name in traits[0]}


def _traits(job: Job) -> dict[str, Any]:
    s, embedded = job.settings, job.choice.fragment == "chosen"
    positions = np.rint(job.geometry.coordinates * 1e8).astype(int).tolist()
    fragment = {name: getattr(s, name) for name in FRAGMENT_OPTIONS}
    fragment |= {"minao": _spelling(s.minao), "ao": sorted({" ".join(label.lower().split()) for label in s.ao or ()})}
    return {
        "geometry": [job.geometry.symbols, positions, job.ghosts],
        "charge": job.charge,
        "basis": _spelling(s.basis),
        "fitting basis": [_spelling(s.auxbasis), _spelling(s.scf_auxbasis)],
        "frozen orbitals": s.frozen,
        "method": [job.choice.fingerprint, embedded and s.low_level],
        **{f"fragment ({flag(name)})": embedded and value for name, value in fragment.items()},
    }


def _spelling(basis: Any) -> str:
    return "".join(character for character in str(basis).lower() if character.isalnum() or character in "+*(),")
