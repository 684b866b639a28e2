"""Running independent pieces of work: here, on local cores through joblib, or on a Dask cluster."""

import os
import pickle
import queue
import tempfile
import threading
import time
import traceback
import uuid
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import cloudpickle
import joblib

from tdma_gym.cli.console import progress_bar, say
from tdma_gym.errors import InputError, whole_number
from tdma_gym.support.caller import for_same_caller

if TYPE_CHECKING:
    from distributed import Client, Future

Work = TypeVar("Work")  # one piece of it
Result = TypeVar("Result")

_SECONDS_BETWEEN_CHECKS = 5.0
_SECONDS_WITHOUT_WORKERS = 3600.0  # jobs may wait long in a cluster's queue
_SECONDS_TO_FETCH = 60.0
_MOST_NAMED = 10  # of the other unfinished pieces, in an error


class Failure(NamedTuple):
    """The reason why a piece has no result: text, since an exception may not survive pickling."""

    reason: str
    trace: str | None = None  # only of a fault in the code, as against the input or the cluster


_KILLS_WORKERS = Failure("every worker that took it died, perhaps out of memory: see their logs")

Outcomes = Generator[tuple[int, Any], None, None]  # a piece's index, and its result or `Failure`


def fan_out(
    function: Callable[[Work], Result],
    pieces: Sequence[Work],
    jobs: int | None = None,
    dask: str | None = None,
    progress: str | None = None,
    names: Sequence[str] | None = None,
) -> Iterator[tuple[int, Result]]:
    """Run `function` on each piece in parallel, and yield (index, result) as they finish.

    If a piece fails on a worker, the others are still run and yielded, and then an error names it.
    Relative paths in a piece mean the caller's folder.

    Args:
        function: What to call on each piece.
        pieces: The pieces of work, which do not depend on each other.
        jobs: Local processes: all cores by default.
        dask: The address of a Dask scheduler, whose workers are used instead.
        progress: The title of a progress bar. By default there is none.
        names: What errors call the pieces: `piece 0`, `piece 1`, ... by default.
    """
    cores = count_cores(jobs)
    if names is None:
        names = [f"piece {index}" for index in range(len(pieces))]
    if not dask and (cores == 1 or len(pieces) <= 1):
        outcomes = _run_here(function, pieces, names)
    else:
        # As bytes, so that a piece that cannot be opened fails in `_run`, which can report it.
        parcels = (cloudpickle.dumps((for_same_caller(function), piece)) for piece in pieces)
        if dask:
            outcomes = _run_on_cluster(list(parcels), dask)
        else:
            outcomes = _run_on_cores(parcels, len(pieces), cores)
    failures = {}
    with closing(outcomes), progress_bar(progress is not None) as bar:
        row = bar.add_task(progress or "", total=len(pieces))
        for index, outcome in outcomes:
            bar.advance(row)
            if isinstance(outcome, Failure):
                failures[index] = outcome
            else:
                yield index, outcome
    if failures:
        raise _error_for(failures, names)


def in_order(finished: Iterator[tuple[int, Result]]) -> list[Result]:
    """Wait for all the results of a `fan_out`, and return them in the order of its pieces."""
    done = dict(finished)
    return [done[index] for index in range(len(done))]


def count_cores(jobs: int | None) -> int:
    """Return the number of processes that `jobs` asks for: None and -1 mean all cores.

    Raises `InputError` for any other value that is not a whole number from 1 up.
    """
    return joblib.cpu_count() if jobs in (None, -1) else whole_number("jobs", jobs, 1)


def _error_for(failures: dict[int, Failure], names: Sequence[str]) -> Exception:
    """Return the error that reports the first failed piece, and names the others.

    It is a `RuntimeError` with the traceback for a fault in the code, and otherwise an
    `InputError`.
    """
    first, *others = sorted(failures)
    message = f"{names[first]}: {failures[first].reason}"
    if others:
        listed = [names[index] for index in others[:_MOST_NAMED]]
        if len(others) > len(listed):
            listed.append(f"and {len(others) - len(listed)} more")
        message += f" (also unfinished: {', '.join(listed)})"
    trace = failures[first].trace
    return InputError(message) if trace is None else RuntimeError(f"{message}\n\n{trace}")


def _run_here(
    function: Callable[[Work], object], pieces: Sequence[Work], names: Sequence[str]
) -> Outcomes:
    """Run the pieces one by one in this process, and yield each index with its result.

    An exception ends the run at once and keeps its type, since it may be a signal handler's.

    Its message, or a note on it, names the piece.
    """
    for index, piece in enumerate(pieces):
        try:
            result = function(piece)
        except InputError as error:
            raise InputError(f"{names[index]}: {error}") from None
        except Exception as error:
            error.add_note(f"It was raised in {names[index]}.")
            raise
        yield index, result


def _run_on_cores(parcels: Iterator[bytes], count: int, cores: int) -> Outcomes:
    """Run `count` pickled pieces in local processes, and yield each index with its outcome.

    An outcome is a result or a `Failure`, and they come as they finish. If a process dies, every
    unfinished piece fails.
    """
    parallel = joblib.Parallel(n_jobs=cores, return_as="generator_unordered", batch_size=1)
    folder, unfinished = os.getcwd(), set(range(count))
    calls = (joblib.delayed(_run)(index, parcel, folder) for index, parcel in enumerate(parcels))
    try:
        for index, answer in parallel(calls):
            unfinished.remove(index)
            yield index, pickle.loads(answer)
    except BrokenExecutor:
        died = Failure("a local process died, perhaps out of memory, on this piece or a later one")
        yield from ((index, died) for index in unfinished)


def _run_on_cluster(parcels: list[bytes], address: str) -> Outcomes:
    """Run pickled pieces on a Dask cluster, and yield each index with its outcome.

    An outcome is a result or a `Failure`. If several pieces are blamed for a worker's death, each
    is tried again alone. Raises `InputError` if Dask is missing, or no scheduler answers at
    `address`.
    """
    with _connect(address) as client:
        suspects = []
        for index, outcome in _submit(client, dict(enumerate(parcels))):
            if outcome is _KILLS_WORKERS:
                suspects.append(index)
            else:
                yield index, outcome
        if len(suspects) == 1:
            yield suspects[0], _KILLS_WORKERS
            return
        # Dask blames every piece that was queued on a dying worker, so each is tried again alone.
        for index in suspects:
            yield from _submit(client, {index: parcels[index]})


def _submit(client: "Client", parcels: dict[int, bytes]) -> Outcomes:
    """Submit pickled pieces to Dask, and yield each index with its outcome as it finishes.

    All the work is handed over at once, since a cluster may grow to meet it. If there is no worker
    for an hour, the pieces that are left fail.

    An outcome is the piece's result, or a `Failure` that says why it has none.
    """
    run = f"tdma-gym-{uuid.uuid4().hex}"
    keys = [(run, index) for index in parcels]
    futures = client.map(_run, list(parcels), list(parcels.values()), key=keys, folder=os.getcwd())
    waiting = dict(zip(futures, parcels, strict=True))
    ended: queue.SimpleQueue[Future] = queue.SimpleQueue()
    for future in futures:
        future.add_done_callback(ended.put)
    alone_since = None  # the time from which the cluster has had no worker
    while waiting:
        try:
            future = ended.get(timeout=_SECONDS_BETWEEN_CHECKS)
        except queue.Empty:
            if _has_workers(client):
                alone_since = None
            elif alone_since is None:
                alone_since = time.monotonic()
                say("Waiting for a Dask worker...")
            elif time.monotonic() - alone_since > _SECONDS_WITHOUT_WORKERS:
                late = Failure(f"the cluster had no worker for {_SECONDS_WITHOUT_WORKERS:g} s")
                yield from ((index, late) for index in waiting.values())
                return
            continue
        try:
            outcome = _outcome_of(future)
        except TimeoutError:
            if future.status == "finished":
                raise
            future.add_done_callback(ended.put)  # its worker died holding it, so it runs again
            continue
        alone_since = None
        future.release()
        yield waiting.pop(future), outcome


def _outcome_of(future: "Future") -> object:
    """Return an ended Dask future's result, or a `Failure` that says why it has none.

    Raises `TimeoutError` if the result cannot be fetched within a minute.
    """
    from distributed import KilledWorker

    if future.cancelled():
        return Failure("the Dask scheduler went away, or cancelled it")
    if future.status != "error":
        _, answer = future.result(timeout=_SECONDS_TO_FETCH)
        return pickle.loads(answer)
    error = future.exception()
    if isinstance(error, KilledWorker):
        return _KILLS_WORKERS
    return Failure(
        f"the cluster could not run it ({_described(error.__cause__ or error)}). "
        "The scheduler and the workers all need this version of tdma-gym"
    )


def _has_workers(client: "Client") -> bool:
    """Return whether the Dask scheduler answers and has any worker."""
    try:
        return bool(client.nthreads())
    except OSError:
        return False


def _connect(address: str) -> "Client":
    """Return a client of the Dask scheduler at `address`, or raise `InputError` saying why not."""
    try:
        from distributed import Client
    except ImportError:
        raise InputError('Dask is missing: in the clone, pip install ".[dask]"') from None
    try:
        return Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address} ({error})") from None


def _run(index: int, parcel: bytes, folder: str) -> tuple[int, bytes]:
    """Open a pickled (function, piece) on a worker, and run it in the caller's `folder`.

    Returns the index, and the pickled result or `Failure`.
    """
    with _working_folder.set_to(folder):
        try:
            function, piece = pickle.loads(parcel)
        except Exception as error:
            return index, pickle.dumps(Failure(f"a worker cannot open it ({_described(error)})"))
        try:
            return index, cloudpickle.dumps(function(piece))
        except InputError as error:
            return index, pickle.dumps(Failure(str(error)))
        except Exception as error:
            return index, pickle.dumps(Failure(_described(error), traceback.format_exc()))


def _described(error: BaseException) -> str:
    """Return an exception's type and message on one line."""
    return " ".join(f"{type(error).__name__}: {error}".split())


class _WorkingFolder:
    """The one working folder of a process, for which threads take turns if they want others."""

    def __init__(self) -> None:
        """Set up the lock by which threads take turns at the working folder, as yet unused."""
        self._turn = threading.Condition()
        self._folder = ""
        self._users = 0  # the threads now at work in that folder
        self._way_back = ExitStack()

    @contextmanager
    def set_to(self, folder: str) -> Iterator[None]:
        """Work in `folder` inside this context, after waiting for threads that are in another.

        The whole process changes folder, to an empty one if `folder` is missing. The last thread to
        leave changes it back.
        """
        with self._turn:
            self._turn.wait_for(lambda: self._users == 0 or self._folder == folder)
            if self._users == 0:
                self._enter(folder)
            self._folder, self._users = folder, self._users + 1
        try:
            yield
        finally:
            with self._turn:
                self._users -= 1
                if self._users == 0:
                    self._turn.notify_all()
                    with suppress(OSError):  # the folder that it came from may be gone
                        self._way_back.close()

    def _enter(self, folder: str) -> None:
        """Change to `folder`, or to an empty one if it is missing, and note the way back."""
        with suppress(OSError):
            self._way_back.callback(os.chdir, os.getcwd())
        try:
            os.chdir(folder)
        except OSError:  # not on this machine: a relative path must then find no other file
            os.chdir(self._way_back.enter_context(tempfile.TemporaryDirectory()))


_working_folder = _WorkingFolder()
