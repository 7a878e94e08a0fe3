"""What the benchmarks against ANUGA share: its domain on our triangles, and the timing of runs in turns."""

import time
from collections.abc import Callable, Mapping
from importlib.util import find_spec
from typing import Any

import numpy as np

RIVAL = "ANUGA, DE0"
IS_INSTALLED = bool(find_spec("anuga"))
Run = Callable[[], np.ndarray]


def domain_on(nodes: np.ndarray, triangles: np.ndarray, tag_at: Callable[[np.ndarray], str]) -> Any:
    """Return a domain whose cells are numbered as the triangles are. `tag_at` names the boundary at a point."""
    import anuga

    a, b = (nodes[triangles[:, k]] - nodes[triangles[:, 0]] for k in (1, 2))
    anticlockwise = np.where((a[:, 0] * b[:, 1] > a[:, 1] * b[:, 0])[:, None], triangles, triangles[:, ::-1])
    domain = anuga.Domain(nodes, anticlockwise)
    tags = {key: tag_at(domain.get_edge_midpoint_coordinate(*key)) for key in domain.boundary}
    domain = anuga.Domain(nodes, anticlockwise, tags)
    domain.set_flow_algorithm("DE0")
    domain.set_store(False)
    return domain


def race(jobs: Mapping[str, tuple[int, Callable[[], Run]]], rounds: int) -> dict[str, tuple[str, np.ndarray]]:
    """Return for each job the start of a table's row, and its result. A job is its members, and what prepares it."""
    seconds: dict[str, list[float]] = {name: [] for name in jobs}
    results = {}
    for _ in range(rounds):  # in turns, so that a slow spell of the machine falls on all
        for name, (members, prepare) in jobs.items():
            run = prepare()
            start = time.perf_counter()
            results[name] = run()
            seconds[name].append((time.perf_counter() - start) / members)
    taken = {name: np.median(each) for name, each in seconds.items()}
    gains = {name: f"{taken[RIVAL] / taken[name]:.1f}" if RIVAL in jobs else "" for name in jobs}
    return {name: (f"{name:32} {taken[name]:10.2f} {gains[name]:>8}", results[name]) for name in jobs}
