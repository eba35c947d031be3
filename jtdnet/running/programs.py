"""The small programs that start a group of runs, draw a chunk for it, and learn from one."""

import collections
import contextlib
import functools
import logging
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jtdnet.chunks import choices
from jtdnet.chunks.acting import Run, Setting, act_group
from jtdnet.chunks.learning import learn_group
from jtdnet.chunks.streams import Drawn, RunState, Source, Stream, draw_group, same_draws, start_run
from jtdnet.chunks.types import Learned, Own, Shared
from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Learner
from jtdnet.running.faster import faster
from jtdnet.running.forms import Form
from jtdnet.running.threads import in_these_contexts, jax_contexts
from jtdnet.worlds.base import World

PATIENCE_SECONDS = 2.0
KEEP_THEM = " Set JAX_COMPILATION_CACHE_DIR to a folder to keep the programs for the next process."


def start_runs(shared: tuple[World, Learner], keys: Array, *, many: bool) -> RunState:
    return (jax.vmap(start_run, (None, 0)) if many else start_run)(shared, keys)


@same_draws
def start_learner(learner: Learner, key: Array) -> PyTree:
    return learner.init(key)


def draw_chunk(shared: Source, streams: Stream, *, many: bool, steps: int, tuned: bool) -> Drawn:
    return faster(draw_group, tuned)(shared, streams, many=many, steps=steps)


def learn(shared: Shared, own: Own, *, form: Form) -> Learned:
    return _packed(learn_group, shared, own, form)


def act(setting: Setting, run: Run, *, form: Form) -> Learned:
    return _packed(act_group, setting, run, form)


def _packed(group: Callable, shared: PyTree, own: PyTree, form: Form) -> Learned:
    """The sums come as one table, `[..., rows, n + 2]`, without the spare row."""
    learned = faster(group, form.tuned)(
        shared, own, many=form.width > 1, bins=form.rows, record=form.record
    )
    squared, *empirical = learned.sums
    table = jnp.concatenate([squared, jnp.stack(empirical, -1)], -1)
    return learned._replace(sums=table[..., :-1, :])


def program(function: Callable, job: str, **static: Any) -> Any:
    """`jax.jit(function)` with these static arguments, and the options that suit its job."""
    options = faster(choices.compiler_options)(job)
    with _making:  # or two threads could each make their own
        return _jitted(function, tuple(options.items()), tuple(static.items()))


_making = threading.Lock()


@functools.cache
def _jitted(function: Callable, options: tuple, static: tuple) -> Any:
    bound = functools.wraps(function)(lambda *arguments: function(*arguments, **dict(static)))
    return jax.jit(bound, compiler_options=dict(options))


# A key here only picks a lock, and skips work that is done. `jit` itself finds what is run.
_locks: dict[int, threading.Lock] = collections.defaultdict(threading.Lock)
_ready: set[int] = set()


def compile_together(calls: Iterable[tuple[Any, tuple]], meanwhile: Callable = bool) -> None:
    """Compiles each program for its arguments, while the next is traced. Give the dearest first.

    Threads that reach a new program together would each compile it; here one does.
    """
    new = {_key(*call): call for call in calls}
    if _ready.issuperset(new):
        return
    compile_one = in_these_contexts(faster(choices.compile_and_keep))
    with _saying_so(), contextlib.ExitStack() as held, ThreadPoolExecutor() as pool:
        for key in sorted(new):
            held.enter_context(_locks[key])
        lowered = (new[key][0].lower(*new[key][1]) for key in new if key not in _ready)
        futures = [pool.submit(compile_one, each) for each in lowered]
        meanwhile()  # only now, since Python runs one thread at a time and tracing is Python
        for future in futures:
            future.result()
        _ready.update(new)


def _key(program: Any, arguments: tuple) -> int:
    leaves, structure = jax.tree.flatten(arguments)
    types = tuple((getattr(leaf, "shape", ()), getattr(leaf, "dtype", None)) for leaf in leaves)
    return hash((program, structure, types, repr(jax_contexts())))


_waiting = threading.Lock()


@contextlib.contextmanager
def _saying_so() -> Iterator[None]:
    """Of threads that wait together, one speaks."""
    advice = KEEP_THEM * (jax.config.values["jax_compilation_cache_dir"] is None)
    say = logging.getLogger("jtdnet.compiling").warning
    timer = threading.Timer(PATIENCE_SECONDS, say, [f"Compiling, once for this learner.{advice}"])
    if speaks := _waiting.acquire(blocking=False):
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if speaks:
            _waiting.release()
