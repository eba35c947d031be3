"""Threads that compute as their caller would, since a JAX setting in a `with` holds in only one."""

import contextlib
import itertools
import os
import threading
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any

import jax

from jtdnet.chunks.choices import compiler_options
from jtdnet.running.faster import faster


def jax_contexts() -> dict[str, Any]:
    """The value of each setting that has a context manager, such as `jax.debug_nans`."""
    kind = type(jax.debug_nans)
    # Guards are about the caller's own transfers and threads, not about ours.
    return {n: c.value for n, c in vars(jax).items() if isinstance(c, kind) and "guard" not in n}


def in_these_contexts(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, which on any thread runs with the settings that hold here and now."""
    values = jax_contexts()

    def within(*arguments: Any) -> Any:
        with contextlib.ExitStack() as stack:
            for name, value in values.items():
                if getattr(jax, name).value != value:
                    stack.enter_context(getattr(jax, name)(value))
            return function(*arguments)

    return within


class Threads:
    """A thread for each core, or for each device if there are accelerators or several devices."""

    def __init__(self, workers: int | None = None) -> None:
        chosen = jax.default_device.value
        devices = [chosen] if isinstance(chosen, jax.Device) else jax.local_devices()
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        on_cpu = jax.default_backend() == "cpu"
        self.workers = workers or (len(devices) if len(devices) > 1 or not on_cpu else cores or 1)
        self.stopping, self._thread = threading.Event(), threading.local()
        faster(compiler_options)  # settled here, so that the threads do not each look into it
        # Naming the only device would set these threads' programs apart from the caller's.
        turns = itertools.cycle(devices if len(devices) > 1 else [chosen])
        self._pool = ThreadPoolExecutor(
            self.workers, initializer=lambda: setattr(self._thread, "device", next(turns))
        )

    def submit(self, work: Callable[[], Any]) -> Future:
        def on_its_device() -> Any:
            with jax.default_device(self._thread.device):
                return work()

        return self._pool.submit(in_these_contexts(on_its_device))

    def close(self) -> None:
        """Waits for the work under way, which should look at `stopping` between calls."""
        self.stopping.set()
        self._pool.shutdown(cancel_futures=True)
