"""Arrays, JSON and amplitudes as a checkpoint stores them."""

import json
from typing import Any

import h5py
import numpy as np

from mpccgen.calculation.snapshot import Snapshot
from mpccgen.solver.macro import State

PROGRESS = ("iteration", "trusted", "damped_steps", "residual", "energy", "converged", "correction")  # of a state
NOT_AMPLITUDES = ("scalars", "occupied", "virtual")


def put_snapshot(group: h5py.Group, snapshot: Snapshot) -> None:
    """Each block of amplitudes is a data set under its own name."""
    scalars = {name: getattr(snapshot.state, name) for name in PROGRESS}
    scalars |= {"low_level": snapshot.low_level, "e_mp2": snapshot.e_mp2}
    put_json(group, "scalars", {name: np.asarray(value).item() for name, value in scalars.items()})
    for name, array in {
        "occupied": snapshot.occupied,
        "virtual": snapshot.virtual,
        **snapshot.state.amplitudes,
    }.items():
        put_array(group, name, array)


def read_snapshot(group: h5py.Group) -> Snapshot:
    scalars = read_json(group["scalars"])
    amplitudes = {name: group[name][()] for name in group if name not in NOT_AMPLITUDES}
    state = State(amplitudes, **{name: scalars[name] for name in PROGRESS})
    return Snapshot(state, scalars["low_level"], group["occupied"][()], group["virtual"][()], scalars["e_mp2"])


def put_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    group.create_dataset(name, data=array, fletcher32=array.size > 0)


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put_array(group, name, np.frombuffer(json.dumps(value).encode(), np.uint8))


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(dataset[()].tobytes())
