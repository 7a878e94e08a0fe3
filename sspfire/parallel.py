"""The ranks of one run: who holds which members, and how they agree on errors. Works without MPI too."""

import os
import pickle
import sys
import time
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

import numpy as np

from .aliases import Array, Comm, Ensemble, Numbers, Request, Space

_IN_CACHE = 2**15  # numbers
_RANK_VARIABLES = "OMPI_COMM_WORLD_RANK", "PMI_RANK"
_PATIENCE = 20.0  # seconds that a failed rank waits for the others, which may be stuck in another collective


class _OneRank:
    """A communicator for runs without MPI."""

    rank, size = 0, 1

    def allgather(self, value: object) -> list[object]:
        return [value]

    def bcast(self, value: object, root: int = 0) -> object:
        return value

    def alltoall(self, values: list[object]) -> list[object]:
        return values


ONE_RANK = _OneRank()


def gather(comm: Comm, values: Numbers) -> Array:
    """Return every rank's array of one shape, stacked. Reducing the stack gives the same bits on every rank."""
    mine = np.array(values, dtype=float, order="C")
    if comm.size == 1:
        return mine[None]
    everyone = np.empty((comm.size, *mine.shape))
    comm.Allgather(mine, everyone)
    return everyone


def overall(ranks: Array) -> tuple[Array, Array]:
    """Return the lowest and the highest, from what `gather` gives of arrays [low or high, ...]."""
    return ranks[:, 0].min(axis=0), ranks[:, 1].max(axis=0)


def extent(comm: Comm, values: Array, axis: int | tuple[int, ...] | None = None) -> tuple[Numbers, Numbers]:
    """Return the least and the greatest along an axis, and over the ranks."""
    return overall(gather(comm, [values.min(axis, initial=np.inf), values.max(axis, initial=-np.inf)]))


def anywhere(comm: Comm, flag: object) -> bool:
    """Return whether a flag is true on any rank."""
    return bool(flag if comm.size == 1 else gather(comm, bool(flag)).any())


def exact_sum(comm: Comm, terms: Array) -> Array:
    """Return the sum over the first axis and the ranks, with bits that no order of the terms changes."""
    ranks = gather(comm, [max(terms.max(initial=0), -terms.min(initial=0)), len(terms)])
    spare_bits = int(ranks[:, 1].sum()).bit_length() + 1
    # Adding a shift and taking it off rounds to a grid on which sums are exact. The rest goes to a finer one.
    shifts = np.ldexp(1.5, np.frexp(ranks[:, 0].max())[1] + spare_bits - (52 - spare_bits) * np.arange(3))
    totals = np.zeros((len(shifts), *terms.shape[1:]))
    for rest in np.array_split(terms, terms.size // _IN_CACHE + 1):
        for level, shift in enumerate(shifts):
            part = (rest + shift) - shift
            totals[level] += part.sum(axis=0)
            rest = rest - part
    return gather(comm, totals).sum(axis=0).sum(axis=0)


def refuse(comm: Comm, complaint: str | None, kind: type[Exception] = ValueError) -> None:
    """Raise on every rank if any has a complaint."""
    if message := next(filter(None, comm.allgather(complaint)), None):
        raise kind(message)


def rank_in_job() -> int:
    if "mpi4py.MPI" in sys.modules:
        return int(sys.modules["mpi4py.MPI"].COMM_WORLD.rank)
    return int(next((os.environ[name] for name in _RANK_VARIABLES if name in os.environ), 0))


def ranks_in_job() -> int:
    return int(sys.modules["mpi4py.MPI"].COMM_WORLD.size) if "mpi4py.MPI" in sys.modules else 1


def is_first_rank(comm: Comm) -> bool:
    return (rank_in_job() if comm is ONE_RANK else comm.rank) == 0


class Communicators:
    """The ranks of one run.

    `space` joins those that share a mesh, `across` the groups of an Ensemble, and `world` them all.
    """

    def __init__(self, space: Space, ensemble: Ensemble, members: int) -> None:
        self.space = self.world = space
        self.across: Comm = ONE_RANK
        self._ensemble = ensemble  # its communicators are freed with it
        if ensemble is not None:
            if not hasattr(ensemble, "ensemble_comm"):
                raise TypeError(f"ensemble must be a firedrake.Ensemble, not {ensemble!r}. Give the size as members=.")
            if space is not ONE_RANK and space.size != ensemble.comm.size:
                raise ValueError("The mesh is not on the ensemble's communicator. Make it with comm=ensemble.comm.")
            self.across = ensemble.ensemble_comm
            self.world = ensemble.global_comm
        if members < self.across.size:
            raise ValueError(
                f"The Ensemble has {self.across.size} groups of ranks, but members={members}. "
                "Ask for more members, or give each group more ranks in space."
            )
        self.count = members
        self.members = self.members_of(self.across.rank)
        self.speaks = is_first_rank(self.world)
        self.leader: int = self.world.bcast(rank_in_job())  # tells it from other teams of one job

    def members_of(self, group: int) -> range:
        each, extra = divmod(self.count, self.across.size)
        first = group * each + min(group, extra)
        return range(first, first + each + (group < extra))

    def joined(self, values: Array) -> Array:
        """Return every group's values[..., member], joined for all members."""
        return np.concatenate(self.across.allgather(values), axis=-1)

    def group_of(self, member: int) -> int:
        return next(group for group in range(self.across.size) if member in self.members_of(group))

    def checked_member(self, k: int) -> int:
        if isinstance(k, bool) or not isinstance(k, int | np.integer) or not 0 <= k < self.count:
            raise IndexError(f"There is no member {k!r}: members are numbered 0 to {self.count - 1}.")
        return int(k)

    def say(self, message: str) -> None:
        if self.speaks:
            print(f"sspfire: {message}", file=sys.stderr, flush=True)


class RowExchange:
    """Sends each row of an array to a given rank, and back again."""

    def __init__(self, comm: Comm, destination: Array) -> None:
        self._comm = comm
        self._order = np.argsort(destination, kind="stable")
        self._sent = np.bincount(destination, minlength=comm.size)
        self._received = np.array(comm.alltoall(self._sent.tolist()))

    def forth(self, rows: Array) -> Array:
        return self._swap(rows[self._order], self._sent, self._received)

    def back(self, rows: Array) -> Array:
        returned = self._swap(np.ascontiguousarray(rows), self._received, self._sent)
        result = np.empty_like(returned)
        result[self._order] = returned
        return result

    def _swap(self, rows: Array, sent: Array, received: Array) -> Array:
        if self._comm.size == 1:
            return rows
        width = int(np.prod(rows.shape[1:]))
        result = np.empty((received.sum(), *rows.shape[1:]), dtype=rows.dtype)
        self._comm.Alltoallv([np.ascontiguousarray(rows), sent * width], [result, received * width])
        return result


@contextmanager
def together(comm: Comm) -> Iterator[None]:
    """Run a block, and raise on all ranks if it fails on any."""
    if comm.size == 1:
        yield
        return
    if comm.Get_attr(_private_key()) is None:  # it lives as long as `comm`
        comm.Set_attr(_private_key(), _Agreement(comm))
    agreement = comm.Get_attr(_private_key())
    failure: BaseException | None = None
    if agreement.failure:
        raise agreement.failure
    agreement.depth += 1
    try:
        yield
    except (Exception, SystemExit, KeyboardInterrupt) as error:
        failure = error
    finally:
        agreement.depth -= 1
    if failure := agreement.settled(failure):
        raise failure


def meet(comm: Comm) -> None:
    """Raise if another rank has failed. A call that an output may make needs this before its other collectives."""
    with together(comm):
        pass


class _Agreement:
    """What the ranks of a communicator know of each other's failures."""

    def __init__(self, comm: Comm) -> None:
        self.comm = comm.Dup()  # so that an agreement never meets another collective
        self.depth = 0  # how many nested blocks this rank is in
        self.failure: BaseException | None = None  # an error that the other ranks have met in a block further out
        self._their_depth = 0

    def settled(self, failure: BaseException | None) -> BaseException | None:
        """Return the failure that all ranks are to raise at the end of a block, if any.

        A rank that fails skips the blocks within, so the others leave those in silence.
        """
        if not self.failure:
            ranks = np.empty((self.comm.size, 2), dtype=int)
            mine = np.array([failure is not None, self.depth])
            request = self.comm.Iallgather(mine, ranks)
            if failure is not None:
                self._wait_or_abort(request, failure)
            request.Wait()
            if not ranks[:, 0].any():
                return None
            first = self.comm.bcast(failure and _portable(failure), root=int(ranks[:, 0].argmax()))
            self.failure = failure or first
            self._their_depth = ranks[:, 1].min()
        failure = self.failure
        if self.depth <= self._their_depth:
            self.failure = None
        return failure

    def _wait_or_abort(self, request: Request, failure: BaseException) -> None:
        deadline = time.monotonic() + _PATIENCE
        while not request.Test():
            if time.monotonic() > deadline:  # raising could be caught, and would leave the others waiting for ever
                traceback.print_exception(failure)
                note = f"sspfire: the other ranks have not answered for {_PATIENCE:g} s, so this error ends the job."
                print(note, file=sys.stderr, flush=True)
                sys.stdout.flush()
                self.comm.Abort(1)
            time.sleep(0.001)


def _portable(error: BaseException) -> BaseException:
    try:
        return pickle.loads(pickle.dumps(error))
    except Exception:
        return RuntimeError(f"{type(error).__name__}: {error}")


@cache
def _private_key() -> int:
    from mpi4py import MPI

    return MPI.Comm.Create_keyval(delete_fn=lambda comm, key, agreement: agreement.comm.Free())
