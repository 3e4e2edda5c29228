"""Arrays, JSON and amplitudes in HDF5."""

import json
from collections.abc import Mapping
from typing import Any

import h5py
import numpy as np

from mpccgen.runtime.resumable import LoopState
from mpccgen.solve.snapshot import Corrected, Snapshot, State
from mpccgen.spin import BySpin, Spin, Spun

PROGRESS = ("iteration", "trusted", "damped_steps", "residual", "energy", "converged", "correction")  # of a state
NOT_AMPLITUDES = ("scalars", "occupied", "virtual", "corrections")


def put_snapshot(group: h5py.Group, snapshot: Snapshot) -> None:
    """Each block of amplitudes is a data set under its own name."""
    scalars = {name: getattr(snapshot.state, name) for name in PROGRESS}
    scalars |= {"low_level": snapshot.low_level, "e_mp2": snapshot.e_mp2}
    put_json(group, "scalars", {name: np.asarray(value).item() for name, value in scalars.items()})
    arrays = {"occupied": snapshot.occupied, "virtual": snapshot.virtual, **snapshot.state.amplitudes}
    for name, array in arrays.items():
        _put_blocks(group, name, array)
    if snapshot.corrections:
        _put_corrections(group.create_group("corrections"), snapshot.corrections)


def read_snapshot(group: h5py.Group) -> Snapshot:
    scalars = read_json(group["scalars"])
    amplitudes = {name: _read_blocks(group[name]) for name in group if name not in NOT_AMPLITUDES}
    state = State(amplitudes, **{name: scalars[name] for name in PROGRESS})
    orbitals = _read_blocks(group["occupied"]), _read_blocks(group["virtual"])
    corrections = _read_corrections(group["corrections"]) if "corrections" in group else None
    return Snapshot(state, scalars["low_level"], *orbitals, scalars["e_mp2"], corrections)


def put_state(group: h5py.Group, state: Mapping[str, Any]) -> None:
    """A local method's: arrays and scalars by name."""
    put_json(group, "scalars", {name: np.asarray(value).item() for name, value in state.items() if not np.ndim(value)})
    for name in (name for name, value in state.items() if np.ndim(value)):
        _put_blocks(group, name, state[name])


def read_state(group: h5py.Group) -> dict[str, Any]:
    return read_json(group["scalars"]) | {name: _read_blocks(group[name]) for name in group if name != "scalars"}


def _put_blocks(group: h5py.Group, name: str, value: Spun) -> None:
    """An open shell's array is a group, with a data set such as `ab` for each block."""
    if isinstance(value, BySpin):
        for spins, block in value.blocks.items():
            put_array(group, f"{name}/{''.join(spins)}", block)
    else:
        put_array(group, name, value)


def _read_blocks(entry: h5py.Group | h5py.Dataset) -> Spun:
    if isinstance(entry, h5py.Dataset):
        return entry[()]
    return BySpin({tuple(map(Spin, spins)): block[()] for spins, block in entry.items()})


def _put_corrections(group: h5py.Group, corrections: Corrected) -> None:
    loops = [loop._asdict() | {"sums": [total.shape for total in loop.sums]} for loop in corrections.loops]
    put_json(group, "scalars", {"finished": corrections.finished, "running": corrections.running, "loops": loops})
    if corrections.orbitals is not None:
        put_array(group, "orbitals", corrections.orbitals)
    for place, loop in enumerate(corrections.loops):
        for number, total in enumerate(loop.sums):
            put_array(group, f"sums/{place}/{number}", total.ravel())  # a scalar could have no checksum


def _read_corrections(group: h5py.Group) -> Corrected:
    scalars, loops = read_json(group["scalars"]), []
    for place, loop in enumerate(scalars["loops"]):
        sums = (group[f"sums/{place}/{number}"][()].reshape(shape) for number, shape in enumerate(loop["sums"]))
        loops.append(LoopState(loop["signature"], loop["done"], loop["total"], tuple(sums)))
    orbitals = group["orbitals"][()] if "orbitals" in group else None
    return Corrected(scalars["finished"], scalars["running"], orbitals, tuple(loops))


def put_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    group.create_dataset(name, data=array, fletcher32=array.size > 0)


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put_array(group, name, np.frombuffer(json.dumps(value).encode(), np.uint8))


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(dataset[()].tobytes())
