"""Opens a checkpoint, refuses another job's, and saves."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from mpccgen.errors import InputError
from mpccgen.files import replace_file
from mpccgen.remarks import Doubt, Remedy, announce

from ..job import Job
from ..progress import Progress, Store, Visit
from ..records import record_of, scf_of, scf_record, stage_of
from ..result import Stage
from .hdf5 import put_array, put_json, put_snapshot, put_state, read_json, read_snapshot, read_state
from .identity import FROZEN, PURPOSE, differences, digest, digests, key_of, traits
from .migration import UPGRADE_STEP, completed, first_identity, migrate

FORMAT, VERSION = "mpccgen checkpoint", 3
REMEDY = "It was left as it is. Give another --checkpoint file, or delete this one to start afresh."
IN_USE = "Wait for that one, or give another --checkpoint file."
DAMAGE = (OSError, LookupError, ValueError, TypeError, RuntimeError, AttributeError)  # what reading may then raise


class Checkpoint(Store):
    def __init__(self, path: str, jobs: Sequence[Job], purpose: str | dict | None = None) -> None:
        """Reads the file if there is one, and otherwise writes it. An optimisation gives its `purpose`, or traits."""
        super().__init__([Progress() for _ in jobs])
        self.path, self.jobs = path, jobs
        self.keyed: dict[str, Progress] = {}
        further = {PURPOSE: purpose} if isinstance(purpose, str) else purpose or {}
        self.identity = digests(map(traits, jobs)) | {name: digest(value) for name, value in further.items()}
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
            unsaved(self, self.path, error.strerror)

    def progress_of(self, job: Job) -> Progress:
        shelve((progress := self.keyed.setdefault(key_of(job), Progress())).stages, job.settings.accuracy)
        return progress

    def _image(self) -> memoryview:
        visits = [(place.tolist(), list(map(_records, stages)), *rest) for place, stages, *rest in self.history]
        history = [dict(zip(("coordinates", "results", "afresh", "surface"), visit)) for visit in visits]
        return image_of(self.progress, self.keyed, identity=self.identity, history=history)

    def _read(self) -> None:
        damaged = InputError(f"{self.path} is truncated, damaged, or not a checkpoint of mpccgen. {REMEDY}")
        if not Path(self.path).is_file():
            raise damaged
        try:
            with h5py.File(self.path, "r", locking=False) as file:
                if file.attrs["format"] != FORMAT.encode():
                    raise damaged
                found = self._checked_identity(version := int(file.attrs["version"]), file)
                self.progress = [own for own, _ in zip(read_progress(file), self.jobs, strict=True)]
                self.keyed = {key: read_progress(group)[0] for key, group in file.get("keyed", {}).items()}
                for place, visit in enumerate(read_json(file["history"]) if "history" in file else ()):
                    stages, on = list(map(_stages, visit["results"])), visit.get("surface", "")
                    self.history.append(
                        Visit(np.array(visit["coordinates"]), stages, visit.get("afresh", not place), on)
                    )
            if version < VERSION:
                migrate(version, self.jobs, self, found)
            for job, own in zip(self.jobs, self.progress):
                shelve(own.stages, job.settings.accuracy)
        except InputError:
            raise
        except PermissionError as error:
            raise InputError(f"Cannot read {self.path}: permission denied. {REMEDY}") from error
        except DAMAGE:
            raise damaged from None

    def _checked_identity(self, version: int, file: h5py.File) -> dict[str, str]:
        if not 1 <= version <= VERSION:
            raise InputError(
                f"{self.path} has checkpoint version {version}, and this mpccgen reads up to {VERSION}. {REMEDY}"
            )
        found = read_json(file["identity"])
        is_current = version > 1 or PURPOSE in self.identity  # version 1 had no optimisations
        if differing := differences(
            found, self.identity if is_current else first_identity(self.jobs, found), self.jobs
        ):
            step = f"{UPGRADE_STEP} " if version < 3 and {FROZEN, "method"}.intersection(differing) else ""
            own = f"method (this run's is {self.jobs[-1].method.name})"  # which the user may not have named
            what = ", ".join(own if name == "method" else name for name in differing)
            raise InputError(
                f"The checkpoint {self.path} is from another job: it differs in its {what}. {step}{REMEDY}"
            )
        return found


def unsaved(store: Store, path: str, cause: str | None) -> None:
    fact = f"Cannot update the checkpoint {path}: {cause}. The last good one is kept, and the run goes on."
    if (
        doubt := Doubt(fact, (Remedy("Free some space, and the next iteration is saved again."),))
    ) not in store.remarks:
        store.remarks.append(doubt)
        announce([doubt])


def image_of(every: Sequence[Progress], keyed: Mapping[str, Progress] = {}, **entries: Any) -> memoryview:
    """Built in memory, because HDF5 does not survive a failed write."""
    buffer = io.BytesIO()
    with h5py.File(buffer, "w", libver="v110") as file:  # from this version on, its own records have checksums
        file.attrs["format"], file.attrs["version"] = np.bytes_(FORMAT), VERSION
        for name, value in entries.items():
            put_json(file, name, value)
        _put_progress(file, every)
        for key, progress in keyed.items():
            _put_progress(file.create_group(f"keyed/{key}"), [progress])
    return buffer.getbuffer()


def _put_progress(group: h5py.Group, every: Sequence[Progress]) -> None:
    put_json(group, "results", [_records(own.stages) for own in every])
    put_json(
        group, "states", [{"scf": own.scf and scf_record(own.scf), "provisional": own.provisional} for own in every]
    )
    for index, own in enumerate(every):
        if own.density is not None:
            put_array(group, f"jobs/{index}/density", own.density)
        for stage, snapshot in own.snapshots.items():
            put_snapshot(group.create_group(f"jobs/{index}/{stage}"), snapshot)
        if own.local:
            put_state(group.create_group(f"local/{index}"), own.local)
        if own.rivals:
            _put_progress(group.create_group(f"rivals/{index}"), own.rivals)


def read_progress(group: h5py.Group) -> list[Progress]:
    every = [Progress(stages=_stages(records)) for records in read_json(group["results"])]
    for own in every:
        own.scf = next((stage.scf for stage in own.stages.values()), None)
    for own, state in zip(every, read_json(group["states"]) if "states" in group else ()):
        own.scf, own.provisional = state["scf"] and scf_of(state["scf"]), state["provisional"]
    for index, arrays in group.get("jobs", {}).items():
        every[int(index)].density = arrays["density"][()]
        every[int(index)].snapshots = {stage: read_snapshot(arrays[stage]) for stage in arrays if stage != "density"}
    for index, state in group.get("local", {}).items():
        every[int(index)].local = read_state(state)
    for index, rivals in group.get("rivals", {}).items():
        every[int(index)].rivals = read_progress(rivals)
    return every


def shelve(stages: dict[str, Stage], accuracy: str) -> None:
    """A local result is kept under its accuracy's name while another is asked for."""
    if (total := stages.get("total")) and (local := total.correlation.local):
        stages[local["accuracy"]] = stages.pop("total")
    if accuracy in stages:
        stages["total"] = stages.pop(accuracy)


def _records(stages: dict[str, Stage]) -> dict[str, Any]:
    return {name: record_of(stage) for name, stage in stages.items()}


def _stages(records: dict[str, Any]) -> dict[str, Stage]:
    return {name: stage_of(completed(record)) for name, record in records.items()}
