"""Chunks on a Dask cluster. Rows go out and files come back in messages, so workers need no shared disk."""

import logging
import pickle
import signal
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError
from contextlib import ExitStack, contextmanager, suppress
from functools import lru_cache
from itertools import islice
from multiprocessing import resource_tracker
from queue import Empty, SimpleQueue

import cloudpickle
import dask
from distributed import Client, Future, KilledWorker, LocalCluster
from distributed.comm import CommClosedError

from torchlmb.errors import InputError
from torchlmb.network.grid import Floats
from torchlmb.study.sweep.schema import Files
from torchlmb.study.sweep.solver import Job, Solver
from torchlmb.version import __version__

# One to work on, and one waiting so that the worker never idles.
CHUNKS_A_WORKER = 2

# A solver changes its OPF's memory.
_one_at_a_time = threading.Lock()


def solve_on_cluster(
    job: Job,
    chunks: Iterator[tuple[int, Floats]],
    keep: Callable[[int, Files], None],
    status: Callable[[str], None],
    *,
    workers: int | None,
    scheduler: str | None,
) -> None:
    """Pass each chunk's files to `keep` as they arrive, from new local `workers` or a `scheduler`'s."""
    # Every task carries the job. As a dependency it would draw tasks to the one worker that holds it.
    payload = cloudpickle.dumps(job)
    status("starting workers" if scheduler is None else "connecting")
    with _client(workers, scheduler) as client:
        pending: set[Future] = set()
        done: SimpleQueue[Future] = SimpleQueue()
        try:
            while True:
                count = len(client.nthreads())
                status(f"{count} worker(s)" if count else "waiting for a worker")
                room = CHUNKS_A_WORKER * max(count, 1) - len(pending)
                for chunk, block in islice(chunks, max(room, 0)):
                    future = client.submit(solve_chunk, __version__, payload, chunk, block, pure=False)
                    future.add_done_callback(done.put)
                    pending.add(future)
                if not pending:
                    return
                # Workers may join while nothing finishes, and the scheduler may go.
                with suppress(Empty):
                    pending.remove(future := done.get(timeout=1))
                    keep(*future.result())
                    future.release()
        except KilledWorker as error:
            raise ConnectionError(
                "one chunk killed several workers in turn, probably for want of memory. "
                "Finished chunks are kept: the same sweep resumes"
            ) from error
        except Exception as error:
            if not _disconnected(client, error):
                raise
            raise ConnectionError(
                "the connection to the scheduler was lost. Finished chunks are kept: the same sweep resumes"
            ) from error


def solve_chunk(version: str, payload: bytes, chunk: int, block: Floats) -> tuple[int, Files]:
    """The task that a worker runs."""
    if version != __version__:
        raise InputError(f"a worker has torchlmb {__version__} and the sweep has {version}; match them")
    with _one_at_a_time:
        return chunk, _solver(payload)(chunk, block)


@lru_cache(maxsize=4)  # a few sweeps may share a cluster
def _solver(payload: bytes) -> Solver:
    return Solver(pickle.loads(payload))


def _disconnected(client: Client, error: BaseException) -> bool:
    stream = client.scheduler_comm
    return isinstance(error, CancelledError | CommClosedError) or stream is None or stream.closed()


@contextmanager
def _client(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    with ExitStack() as stack:
        # The client logs a traceback for each lost connection, which the sweep reports in one line.
        log = logging.getLogger("distributed.client")
        stack.callback(log.setLevel, log.level)
        log.setLevel(logging.CRITICAL)
        # Dask keeps its last thousand messages for debugging, and here each holds a chunk.
        stack.enter_context(dask.config.set({"distributed.admin.low-level-log-length": 0}))
        if scheduler is None:
            # Dask has its workers hand freed memory back at once, which slows torch's many large temporaries.
            stack.enter_context(
                dask.config.set({"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None})
            )
            with _interrupt_deferred(), _interrupts_blocked():
                scheduler = stack.enter_context(_local_cluster(workers)).scheduler_address
        try:
            client = Client(scheduler, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {scheduler}: {error}") from None
        stack.callback(client.close)
        yield client


@contextmanager
def _interrupt_deferred() -> Iterator[None]:
    """Hold the first Ctrl-C until the block ends: Dask cannot close a cluster that is half started."""
    handler = signal.getsignal(signal.SIGINT)
    if threading.current_thread() is not threading.main_thread() or not callable(handler):
        yield
        return

    def hold(*_: object) -> None:
        signal.signal(signal.SIGINT, handler)

    signal.signal(signal.SIGINT, hold)
    try:
        yield
    finally:
        if signal.signal(signal.SIGINT, handler) is not hold:
            signal.raise_signal(signal.SIGINT)


@contextmanager
def _interrupts_blocked() -> Iterator[None]:
    """Threads and processes started inside never see Ctrl-C, which a terminal sends to all of them.

    Each worker would print a traceback. This process still gets the signal, and closes the cluster.
    """
    if not hasattr(signal, "pthread_sigmask"):  # Windows
        yield
        return
    resource_tracker.ensure_running()  # starting it later would unblock the signal
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


def _local_cluster(workers: int | None) -> LocalCluster:
    try:
        return LocalCluster(
            n_workers=workers,
            threads_per_worker=1,
            host="127.0.0.1",
            # With no dashboard there is still a health page, which would otherwise claim a fixed port.
            scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
        )
    except RuntimeError as error:
        raise ChildProcessError(
            "the workers did not start. Each imports the main script, so a script must call sweep "
            'under `if __name__ == "__main__":`'
        ) from error
