"""Traffic on a road network: drivers choose paths until none can arrive sooner."""

import dataclasses
from pathlib import Path
from typing import Any

import numpy as np

import megjax
from benchmarks.problems._programs import read_matrix


@dataclasses.dataclass(frozen=True)
class Traffic:
    """A network whose links take `free_time (1 + b (load / capacity)^power)` to cross.

    Attributes:
        B: 1 where a link, in the rows, lies on a path, in the columns.
        owner: for each path, its pair of origin and destination.
        demand: the trips of each pair.
        flow: the load of each link at the equilibrium.
    """

    name: str
    B: np.ndarray
    owner: np.ndarray
    demand: np.ndarray
    capacity: np.ndarray
    free_time: np.ndarray
    b: np.ndarray
    power: np.ndarray
    flow: np.ndarray

    def error(self, trips: Any) -> float:
        """Returns the largest relative error of a link's load, given the trips on each path."""
        return float(np.max(abs(self.B @ np.asarray(trips, np.float64) / self.flow - 1)))


def solve_traffic(net: Traffic, **options: Any) -> megjax.Solution:
    """All that a user writes. The params are the trips on each path, and the field is its time."""

    def path_times(trips: Any) -> Any:
        load = net.B @ trips / net.capacity
        return (net.free_time * (1 + net.b * load**net.power)) @ net.B

    pairs = megjax.sets.Simplex(net.demand, segments=net.owner)
    return megjax.solve(path_times, np.zeros(net.owner.size), projection=pairs, **options)


def load_traffic(path: Path | str) -> Traffic:
    """Reads a file `traffic_NAME.npz`."""
    with np.load(path) as data:
        vectors = {field.name: data[field.name] for field in dataclasses.fields(Traffic)[2:]}
        return Traffic(Path(path).stem.removeprefix("traffic_"), read_matrix(data, "B"), **vectors)


def generated_traffic() -> Traffic:
    """Returns three parallel roads that all take 4 at the equilibrium, shared by two pairs."""
    incidence = np.array([[1.0, 0, 0, 0], [0, 1, 1, 0], [0, 0, 0, 1]])
    flow, free_time = np.array([100.0, 500.0, 200.0]), np.array([1.0, 2.0, 3.0])
    capacity = flow / ((4 / free_time - 1) / 0.15) ** 0.25
    owner, demand = np.array([0, 0, 1, 1]), np.array([300.0, 500.0])
    delays = free_time, np.full(3, 0.15), np.full(3, 4.0)
    return Traffic("three roads", incidence, owner, demand, capacity, *delays, flow)
