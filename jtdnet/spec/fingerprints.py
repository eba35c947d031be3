"""Hashes of users' own worlds and learners, so that a changed one is not taken for the old.

One covers an object's arrays and names, and the program that its functions trace to on the plain
path, with every value that they close over. The text of a program would not do: it leaves large
constants out.
"""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core

from jtdnet.agents.base import Agent
from jtdnet.chunks.streams import Source, draw_steps, seed_key, start_stream
from jtdnet.common.arrays import as_numpy, in_precision
from jtdnet.learners.parts.base import Learner
from jtdnet.network.space import Experience
from jtdnet.running.pairing import problem_of
from jtdnet.worlds.base import World
from jtdnet.worlds.policies import Reactive, checked_policy, is_function

# These name a call or say where it runs, and do not change what it computes.
IGNORED = frozenset(["name", "in_shardings", "out_shardings", "ctx_mesh", "sharding"])


def of_world(world: World) -> str:
    """A policy that is a function needs a learner's y, so it is part of `of_learner`."""
    if is_function(world.policy):
        world = dataclasses.replace(world, policy=checked_policy(None, world.space))  # type: ignore[type-var]
    return _fingerprint(world, _draw)


def of_learner(learner: Learner, world: World) -> str:
    """It is traced on the world's kind of experience, since other fields may reach other code."""
    world = problem_of(world, learner, truth=False).world
    _, step, _ = jax.eval_shape(_draw, in_precision(world), seed_key(0))
    shapes = jax.tree.map(
        lambda x: jax.ShapeDtypeStruct((*learner.stream_shape, *x.shape[1:]), x.dtype), step
    )

    def learn(learner: Learner, key: jax.Array, step: Experience, numbers: Any) -> Any:
        state, info = learner.step(learner.init(key, step.state), step, numbers)
        if isinstance(learner, Agent):
            return state, info, learner.chances(state, numbers)
        if isinstance(policy := world.policy, Reactive) and is_function(policy):
            o, y = (x.reshape(-1, x.shape[-1])[0] for x in (step.observation, info.prediction))
            return state, info, policy(o, y)
        return state, info

    return _fingerprint(
        learner, learn, shapes, dict.fromkeys(learner.hyperparameters, jnp.zeros(()))
    )


def _draw(world: World, key: jax.Array) -> Any:
    return draw_steps(Source(world), start_stream(world, key), steps=1)


def _fingerprint(thing: Any, use: Callable, *arguments: Any) -> str:
    thing, digest = in_precision(thing), hashlib.sha256()
    program = jax.make_jaxpr(functools.partial(use, thing))(seed_key(0), *arguments)
    for part in _parts((program, thing, jax.tree.leaves(thing)), None):
        digest.update(part.encode() if isinstance(part, str) else part)
        digest.update(b"\0")
    return digest.hexdigest()[:16]


def _parts(value: Any, opened: set[int] | None) -> Iterator[str | bytes]:
    """What tells a value from any other.

    A function counts through the program that it traced to. Only a callback, which runs in Python,
    is looked into; `opened` then holds the objects met so far.
    """
    inside: Any = ()
    if hasattr(value, "consts") and hasattr(value, "jaxpr"):
        yield from _program(value.jaxpr)
        inside = value.consts
    elif isinstance(value, core.Jaxpr):
        yield from _program(value)
    elif hasattr(value, "dtype") and hasattr(value, "__array__") and not isinstance(value, type):
        array = as_numpy(value)
        yield from (f"{array.dtype}{array.shape}", array.tobytes())
    elif isinstance(value, Mapping):
        inside = [part for key in sorted(value, key=str) for part in (key, value[key])]
    elif isinstance(value, tuple | list):
        inside = value
    elif dataclasses.is_dataclass(value) and not isinstance(value, type):
        inside = [type(value).__name__]
        inside += [getattr(value, field.name, None) for field in dataclasses.fields(value)]
    elif opened is not None and (held := _held_by(value, opened)) is not None:
        inside = held
    elif not callable(value) and " at 0x" not in (text := repr(value)):
        yield text
    yield f"({len(inside)}"
    for each in inside:
        yield from _parts(each, opened)


def _program(jaxpr: Any) -> Iterator[str | bytes]:
    places: dict[Any, int] = {}

    def variables(each: Any) -> Iterator[str | bytes]:
        for variable in each:
            if isinstance(variable, core.Literal):
                yield from _parts(np.asarray(variable.val), None)
            else:
                yield f"{places.setdefault(variable, len(places))}: {variable.aval.str_short()}"

    yield from variables([*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive.name
        yield from variables([*equation.invars, *equation.outvars])
        for name in sorted(equation.params.keys() - IGNORED):
            yield from _parts(equation.params[name], set() if name == "callback" else None)
    yield from variables(jaxpr.outvars)


def _held_by(thing: Any, opened: set[int]) -> list[Any] | None:
    """A Python object's code and values; None for a plain value."""
    if isinstance(thing, types.ModuleType | type) or id(thing) in opened:
        return [getattr(thing, "__name__", "")]
    if isinstance(thing, types.CodeType):
        return [thing.co_code, thing.co_consts, thing.co_names]
    if not hasattr(thing, "__dict__"):
        return None
    opened.add(id(thing))
    if isinstance(thing, functools.partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, types.MethodType):
        return [thing.__func__, thing.__self__]
    if not isinstance(thing, types.FunctionType):
        return [vars(thing), getattr(type(thing), "__call__", None)]  # noqa: B004
    used = {name: thing.__globals__.get(name) for name in thing.__code__.co_names}
    cells = [cell.cell_contents for cell in thing.__closure__ or ()]
    library = thing.__module__.partition(".")[0] in ("jax", "jtdnet")
    defaults = thing.__defaults__, thing.__kwdefaults__
    return [thing.__code__, *defaults, cells, {} if library else used]
