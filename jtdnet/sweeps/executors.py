"""Where blocks run: on threads here, or on a Dask cluster. Both give standard futures."""

import contextlib
import functools
import itertools
import json
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jtdnet.checks import InputError
from jtdnet.sweeps.compute import Progress, advance_block
from jtdnet.sweeps.grid import Block
from jtdnet.sweeps.spec import Setup

Tick = Callable[[int], None]


class Local:
    """A thread for each core, or for each device if there are accelerators or several devices."""

    retried: tuple[type[BaseException], ...] = ()

    def __init__(self, workers: int | None) -> None:
        devices = jax.local_devices()
        by_device = len(devices) > 1 or jax.default_backend() != "cpu"
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        self.workers = workers or (len(devices) if by_device else cores or 1)
        self._stopping, self._thread = threading.Event(), threading.local()
        turns = itertools.cycle(devices)
        self._pool = ThreadPoolExecutor(
            self.workers, initializer=lambda: setattr(self._thread, "device", next(turns))
        )

    def submit(self, tick: Tick, *task: Any) -> Future:
        def on_call(steps: int) -> bool:
            tick(steps)
            return not self._stopping.is_set()

        def work() -> Any:
            with jax.default_device(self._thread.device):
                return advance_block(*task, on_call=on_call)  # type: ignore[misc]

        return self._pool.submit(work)

    def close(self) -> None:
        """Running blocks return what they have, so that it can be saved."""
        self._stopping.set()
        self._pool.shutdown(cancel_futures=True)


class Cluster:
    """Dask runs a task again if its worker dies. Each task carries its state there and back."""

    def __init__(self, scheduler: Any) -> None:
        try:
            import distributed
        except ImportError:
            raise InputError(
                "a scheduler needs Dask: install jtdnet with the extra [dask]"
            ) from None
        self.retried = (distributed.KilledWorker,)
        self._cleanup = contextlib.ExitStack()
        if isinstance(scheduler, distributed.Client):
            self._client = scheduler
        else:
            try:
                client = distributed.Client(scheduler, timeout=10, set_as_default=False)
            except (OSError, ValueError) as error:
                raise InputError(f"cannot reach a Dask scheduler at {scheduler}: {error}") from None
            self._client = self._cleanup.enter_context(client)
        self._executor = self._client.get_executor(pure=False)

    @property
    def workers(self) -> int:
        """Asked each time, since a queue's workers come and go."""
        return max(1, sum(self._client.nthreads().values()))

    def submit(self, tick: Tick, *task: Any) -> Future:
        return self._executor.submit(_on_worker, *task)

    def close(self) -> None:
        self._executor.shutdown(wait=False)
        self._cleanup.close()


def _on_worker(setup: Setup, block: Block, *rest: Any) -> Progress:
    """Each task brings new copies of the setup's functions, which JAX would compile again."""
    first_seen = _kept(json.dumps(block.group.settings, sort_keys=True)).setdefault("setup", setup)
    return advance_block(first_seen, block, *rest)


@functools.lru_cache(maxsize=8)
def _kept(settings: str) -> dict[str, Setup]:
    return {}
