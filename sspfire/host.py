"""The machine that a run is on: its memory, and the signals that ask a run to stop."""

import os
import signal
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from .aliases import Comm
from .parallel import refuse

_CGROUP_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def machine_memory() -> int:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    for path in _CGROUP_LIMITS:
        with suppress(OSError, ValueError):
            memory = min(memory, int(Path(path).read_text()))
    return memory


def check_memory(comm: Comm, needed: int, members: int) -> None:
    """`needed` is this rank's bytes."""
    here, memory = socket.gethostname(), machine_memory()
    total = sum(size for host, size in comm.allgather((here, needed)) if host == here)
    complaint = (
        f"{members} members need {total / 2**30:.3g} GiB of memory on a machine that has {memory / 2**30:.3g} GiB. "
        f"Use at most {members * memory // max(total, 1)} members, a coarser mesh, or more machines."
    )
    try:
        refuse(comm, complaint if total > memory else None)
    except ValueError as error:
        raise MemoryError(*error.args) from None


@contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect Ctrl-C, SIGTERM and SIGUSR1 in a list instead of acting on them. A second Ctrl-C acts at once."""
    received: list[int] = []

    def note(number: int, frame: object) -> None:
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    numbers = [signal.SIGINT, signal.SIGTERM]
    if signal.getsignal(signal.SIGUSR1) == signal.SIG_DFL:  # the one that mpiexec passes on, unless the user has it
        numbers.append(signal.SIGUSR1)
    is_main = threading.current_thread() is threading.main_thread()
    before = {number: signal.signal(number, note) for number in numbers if is_main}
    try:
        yield received
    finally:
        for number, handler in before.items():
            signal.signal(number, signal.SIG_DFL if handler is None else handler)


def stop_for(number: int) -> BaseException:
    return KeyboardInterrupt() if number == signal.SIGINT else SystemExit(128 + number)
