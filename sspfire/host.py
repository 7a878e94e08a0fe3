"""The machine that a run is on: its memory, and the signals that ask a run to stop."""

import os
import re
import resource
import signal
import socket
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .aliases import Comm
from .parallel import anywhere, refuse

_LIMIT_FILES = {"cgroup2": "memory.max", "cgroup": "memory.limit_in_bytes"}
_GRACE = 2.0  # the seconds that a step is given to end by itself after a signal
_deadlines: list[float] = []  # on the monotonic clock, for each signal that is being deferred


class Interrupted(Exception):
    """A signal has come, and the step or the analysis in hand is given up. Members are as they were before it."""


def memory_limits() -> dict[str, int]:
    """Return the limits on memory in bytes, for the machine, each control group of this process, and the process."""
    host = socket.gethostname()
    limits = {host: os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")}
    for file in _limit_files():
        with suppress(OSError, ValueError):
            limits[f"{host}:{file}"] = int(file.read_text())
    if (space := resource.getrlimit(resource.RLIMIT_AS)[0]) != resource.RLIM_INFINITY:
        limits[f"{host}:{os.getpid()}"] = space
    return limits


def _limit_files() -> Iterator[Path]:
    """Yield the files with the limits of this process's control groups and their parents, where Slurm sets them."""
    try:
        groups, mounts = (Path("/proc/self", name).read_text() for name in ("cgroup", "mountinfo"))
    except OSError:
        return
    for root, mount, kind, options in re.findall(r"(?m)^\S+ \S+ \S+ (\S+) (\S+) .* - (cgroup2?) \S+ (\S+)$", mounts):
        for _, controllers, group in (line.split(":", 2) for line in groups.splitlines()):
            has_memory = "memory" in set(controllers.split(",")) & set(options.split(","))
            if not controllers if kind == "cgroup2" else has_memory:
                inner = Path(group).relative_to(root) if Path(group).is_relative_to(root) else Path()
                yield from (Path(mount, level, _LIMIT_FILES[kind]) for level in (inner, *inner.parents))


def machine_memory() -> int:
    return min(memory_limits().values())


def check_memory(comm: Comm, needed: int, members: int) -> None:
    """Refuse a run that cannot fit in memory. `needed` is this rank's share, in bytes."""
    limits = memory_limits()
    ranks = comm.allgather((set(limits), needed))
    uses = [(sum(size for shared, size in ranks if name in shared), limit) for name, limit in limits.items()]
    total, memory = max(uses, key=lambda use: use[0] / max(use[1], 1))
    complaint = (
        f"{members} members need {total / 2**30:.3g} GiB of memory on a machine that has {memory / 2**30:.3g} GiB. "
        f"Use at most {members * memory // max(total, 1)} members, a coarser mesh, or more machines."
    )
    refuse(comm, complaint if total > memory else None, MemoryError)


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C, SIGTERM and SIGUSR1 in a list instead of acting on them. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)
        _deadlines.append(time.monotonic() + _GRACE)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:  # the one that mpiexec passes on, unless the user has it
        numbers.append(signal.SIGUSR1)
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in numbers if is_main}
    try:
        yield received
    finally:
        if received:
            _deadlines.clear()
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def is_signal_overdue() -> bool:
    """Return whether a deferred signal has waited too long on this rank. That stays so until it is answered."""
    return bool(_deadlines) and time.monotonic() > _deadlines[0]


def heed_signals(comm: Comm) -> None:
    """Give up the step in hand, on all ranks together, if a signal is overdue on any."""
    if anywhere(comm, is_signal_overdue()):
        raise Interrupted
