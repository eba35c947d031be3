"""Where blocks run: on threads here, or on a Dask cluster. Both give standard futures."""

import contextlib
import functools
import json
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

from jtdnet.checks import InputError
from jtdnet.running.blocks import Threads
from jtdnet.sweeps.compute import Progress, advance_block
from jtdnet.sweeps.grid import Block
from jtdnet.sweeps.spec import Setup

Tick = Callable[[int], None]


class Local:
    """Threads in this process."""

    retried: tuple[type[BaseException], ...] = ()

    def __init__(self, workers: int | None) -> None:
        self._threads = Threads(workers)
        self.workers = self._threads.workers

    def submit(self, tick: Tick, *task: Any) -> Future:
        def on_call(steps: int) -> bool:
            tick(steps)
            return not self._threads.stopping.is_set()

        return self._threads.submit(functools.partial(advance_block, *task, on_call=on_call))  # type: ignore[misc]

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
