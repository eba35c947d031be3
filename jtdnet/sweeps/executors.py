"""Where blocks run: on threads here, or on a Dask cluster. Both give standard futures."""

import contextlib
import functools
import logging
import math
import pickle
import time
import uuid
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from typing import Any

from jtdnet.common.checks import InputError
from jtdnet.running.threads import Threads
from jtdnet.sweeps import worker
from jtdnet.sweeps.compute import Progress, advance_block
from jtdnet.sweeps.grid import Block
from jtdnet.sweeps.spec import Setup
from jtdnet.sweeps.worker import ClusterError

Tick = Callable[[int], None]
BACKLOG = 32  # tasks kept waiting, which an adaptive cluster grows for
QUIET_SECONDS = 3.0  # without a worker before saying so, since one may be starting
MOST_UNANSWERED = 40  # requests in a row, after which the scheduler counts as gone
RETRIES = 1  # of a block that Dask gave up on, beyond Dask's own
log = logging.getLogger("jtdnet")


class Local:
    """Threads in this process."""

    def __init__(self, workers: int | None) -> None:
        self._threads = Threads(workers)
        self.workers = self._threads.workers
        self.versions: list[dict[str, str]] = []

    def shares(self, runs: int, runs_in_sweep: int) -> int:
        """The fewest blocks to cut a group's runs into."""
        return self.workers

    def room(self) -> int:
        """One task waits behind the workers, which so never idle while a result is saved."""
        return self.workers + 1

    def submit(self, tick: Tick, *task: Any) -> Future:
        def on_call(steps: int) -> bool:
            tick(steps)
            return not self._threads.stopping.is_set()

        return self._threads.submit(functools.partial(advance_block, *task, on_call=on_call))  # type: ignore[misc]

    def result(self, future: Future, block: Block) -> Progress | None:
        return future.result()

    def close(self) -> None:
        """Running blocks return what they have, so that it can be saved."""
        self._threads.close()


class Cluster:
    """Dask runs a task again if its worker dies. Each task carries its state there and back."""

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "a scheduler needs Dask: install jtdnet with the extra [dask]"
            ) from None
        self._killed = distributed.KilledWorker
        self._cleanup = contextlib.ExitStack()
        if isinstance(scheduler, distributed.Client):
            self._client = scheduler
        else:
            try:
                client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
            self._cleanup.enter_context(_quiet_once_cut_off(client))
            self._client = self._cleanup.enter_context(client)
        self._executor = self._client.get_executor(pure=False)
        self._address = getattr(self._client.scheduler, "address", "its address")
        self._token = uuid.uuid4().hex
        self._places: dict[str, int] = {}
        self._deaths: dict[str, int] = {}
        self._announce_at = time.monotonic() + QUIET_SECONDS
        self._last_count = self._unanswered = 0
        self.versions: list[dict[str, str]] = []
        """Those of the workers that have returned a result."""
        self.workers = max(1, self._threads())

    def shares(self, runs: int, runs_in_sweep: int) -> int:
        """Blocks are never cut again, and workers may come late, so there are some to spare.

        A larger sweep gets both more blocks, to share out, and larger ones, which run faster.
        """
        return max(self.workers, math.ceil(runs / math.ceil(math.sqrt(runs_in_sweep) / 2)))

    def room(self) -> int:
        """An adaptive cluster grows only for tasks that it sees waiting."""
        if threads := self._threads():
            self._announce_at = time.monotonic() + QUIET_SECONDS
        elif time.monotonic() >= self._announce_at:
            log.warning("Waiting for a worker to join the Dask scheduler at %s.", self._address)
            self._announce_at = math.inf
        return 2 * threads + BACKLOG

    def submit(self, tick: Tick, setup: Setup, block: Block, *rest: Any) -> Future:
        parcel = worker.pack(f"{self._token} {block.group.name}", setup)
        call = pickle.dumps(_Call(pickle.dumps((parcel, block, *rest))))
        # A block that has begun goes before newer ones, while its program is still compiled.
        place = self._places.setdefault(block.name, len(self._places))
        with self._connected():
            key = f"jtdnet-{uuid.uuid4().hex}"
            return self._executor.submit(pickle.loads, call, key=key, priority=-place)

    def result(self, future: Future, block: Block) -> Progress | None:
        """None if the task should be tried again."""
        if future.cancelled():
            raise self._lost()
        try:
            progress, versions = future.result()
        except self._killed:
            # Dask gives up after a few deaths, which a queue's time limits alone can bring about.
            self._deaths[block.name] = self._deaths.get(block.name, 0) + 1
            if self._deaths[block.name] <= RETRIES:
                return None
            raise ClusterError(
                f"block {block.name} keeps killing its worker, most likely for lack of memory; "
                "see the workers' logs, and give each more memory or fewer threads"
            ) from None
        except ModuleNotFoundError as error:
            lacks = f"the module {error.name}"
            if str(error.name).partition(".")[0] == "jtdnet":
                lacks = "jtdnet" if error.name == "jtdnet" else "this version of jtdnet"
            raise ClusterError(
                f"a worker does not have {lacks}; install it on every worker as it is here "
                f"(jtdnet {worker.VERSIONS['jtdnet']}), and restart them"
            ) from error
        self._deaths.pop(block.name, None)
        if versions not in self.versions:
            self.versions.append(versions)
        return progress

    def close(self) -> None:
        with contextlib.suppress(ClusterError), self._connected():
            self._executor.shutdown(wait=False)
        self._cleanup.close()

    def _threads(self) -> int:
        """Asked again and again, since a queue's workers come and go."""
        with self._connected():
            try:
                self._last_count = sum(self._client.nthreads(callback_timeout=2).values())
                self._unanswered = 0
            except TimeoutError:  # it may only be busy
                self._unanswered += 1
                if self._unanswered > MOST_UNANSWERED:
                    raise
        return self._last_count

    @contextlib.contextmanager
    def _connected(self) -> Iterator[None]:
        if self._client.status != "running":
            raise self._lost()
        try:
            yield
        except Exception as error:  # a closing client fails in many ways
            if isinstance(error, OSError) or self._client.status != "running":
                raise self._lost() from error
            raise

    def _lost(self) -> ClusterError:
        return ClusterError(
            f"the Dask scheduler at {self._address} has gone, or dropped the sweep's tasks; "
            "start a scheduler again, or go on without one"
        )


@contextlib.contextmanager
def _quiet_once_cut_off(client: Any) -> Iterator[None]:
    """A client that loses its scheduler logs tracebacks, which would bury our one line."""

    def connected(record: logging.LogRecord) -> bool:
        return client.status == "running"

    logging.getLogger("distributed.client").addFilter(connected)
    try:
        yield
    finally:
        logging.getLogger("distributed.client").removeFilter(connected)


class _Call:
    """Unpickling this runs the task.

    Dask then handles only bytes and `pickle.loads`. So the scheduler needs no jtdnet, and a failed
    import on a worker comes back as the task's own error.
    """

    def __init__(self, task: bytes) -> None:
        self._task = task

    def __reduce__(self) -> tuple:
        return worker.advance, (worker.JTDNET, self._task)
