"""Arrays, JSON and amplitudes as a checkpoint stores them."""

import json
from dataclasses import fields
from typing import Any

import h5py
import numpy as np

from mpccgen.calculation.snapshot import Snapshot
from mpccgen.solver.macro import State


def put_snapshot(group: h5py.Group, snapshot: Snapshot) -> None:
    values = {field.name: getattr(snapshot.state, field.name) for field in fields(State)}
    values |= {field.name: getattr(snapshot, field.name) for field in fields(Snapshot) if field.name != "state"}
    scalars = {name: np.asarray(value).item() for name, value in values.items() if not np.ndim(value)}
    put_json(group, "scalars", scalars)
    for name in values.keys() - scalars.keys():
        put_array(group, name, values[name])


def read_snapshot(group: h5py.Group) -> Snapshot:
    values = read_json(group["scalars"]) | {name: group[name][()] for name in group if name != "scalars"}
    state = State(**{field.name: values[field.name] for field in fields(State) if field.name in values})
    return Snapshot(state, **{field.name: values[field.name] for field in fields(Snapshot) if field.name in values})


def put_array(group: h5py.Group, name: str, array: np.ndarray) -> None:
    group.create_dataset(name, data=array, fletcher32=array.size > 0)


def put_json(group: h5py.Group, name: str, value: Any) -> None:
    put_array(group, name, np.frombuffer(json.dumps(value).encode(), np.uint8))


def read_json(dataset: h5py.Dataset) -> Any:
    return json.loads(dataset[()].tobytes())
