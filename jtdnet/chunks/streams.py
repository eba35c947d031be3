"""Drawing experience from a world. Step t depends on the key and on t, and on nothing else."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, is_key, scan_some, take
from jtdnet.learners.parts.base import Learner
from jtdnet.network.space import Experience
from jtdnet.worlds.base import World, cumulative, draw
from jtdnet.worlds.finite import FiniteWorld

F = TypeVar("F", bound=Callable[..., Any])
Words = tuple[Array, Array]


class Stream(NamedTuple):
    """Where one stream of experience has got to."""

    key: Array
    """As raw key data, so that a state is plain arrays."""
    steps: Array
    state: PyTree
    belief: Array | None
    ended: Array | None
    """Whether the last step ended an episode; None in a world without episodes."""
    option: Array | None
    """The option under way, or -1; None in a world without options."""
    start: Array | None = None
    """The observation from the latest reset; None in a world that shows none."""


class RunState(NamedTuple):
    """All that a run needs to go on."""

    learner: PyTree
    world: PyTree
    """The `Stream` of experience."""


class Source(NamedTuple):
    """What the streams of a group share."""

    world: World
    table: PyTree = None
    """The true values `[states, n]`. Only a noisy world reads them."""
    limit: Array | None = None
    """How many steps to draw, if not all. The rest are zeros."""


class Luck(NamedTuple):
    """All that a step needs beside its stream. It is drawn for a whole chunk at once."""

    choice: Array
    """The action, or the option after the actions."""
    noise: PyTree
    for_option: PyTree
    """Two uniforms: for the option's action, and for its end."""
    very_first: PyTree


Drawn = tuple[Stream, Experience, Array | None]


def same_draws(function: F) -> F:
    """JAX has a setting that changes what a key gives. Inside `function` it is at its default."""

    @functools.wraps(function)
    def with_default(*arguments: Any, **keywords: Any) -> Any:
        with jax.threefry_partitionable(True):
            return function(*arguments, **keywords)

    return with_default  # type: ignore[return-value]


def seed_key(seed: int) -> Array:
    """`jax.random.key(seed)`, whatever kind of key JAX is set to make."""
    words: Any = np.array([0, seed], np.uint32)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


@same_draws
def start_stream(world: World, key: Array) -> Stream:
    reset_key, step_key = jax.random.split(key)
    state, start = world.begin(reset_key)
    noisy = isinstance(world, FiniteWorld) and world.hidden_noise
    belief = jnp.asarray(world.start, float) if noisy else None  # type: ignore[attr-defined]
    episodic = jax.eval_shape(world.step, key, state, jnp.int32(0)).done is not None
    ended = jnp.array(False) if episodic else None
    option = jnp.int32(-1) if world.space.options else None
    return Stream(jax.random.key_data(step_key), jnp.int32(0), state, belief, ended, option, start)


@same_draws
def start_run(shared: tuple[World, Learner], key: Array) -> RunState:
    world, learner = shared
    world_key, learner_key = split_key(key)
    if learner.stream_shape:
        keys = jax.random.split(world_key, learner.stream_shape)
        stream = jax.vmap(start_stream, (None, 0))(world, keys)
    else:
        stream = start_stream(world, world_key)
    shown = stream.state if world.space.states else None
    return RunState(learner.init(learner_key, shown), stream)


def fold_in(key: Array | Words, data: Array) -> Words:
    """`jax.random.fold_in` for each element, on keys given as their two words."""

    def one(first: Array, second: Array, data: Array) -> Words:
        key = jax.random.wrap_key_data(jnp.stack([first, second]), impl="threefry2x32")
        first, second = jax.random.key_data(jax.random.fold_in(key, data))
        return first, second

    return jax.vmap(one)(*jnp.broadcast_arrays(*key, data))


def draw_group(shared: Source, streams: Stream, *, many: bool, steps: int) -> Drawn:
    """`draw_steps` for the streams of one run or of `many`."""
    return draw_steps(shared, streams, steps=steps)


@same_draws
def draw_steps(shared: Source, streams: Stream, *, steps: int, fold: Callable = fold_in) -> Drawn:
    """The next steps, and what scores them: states, or in a noisy world `belief @ table`.

    The streams may have leading axes, which in the steps come after time.
    """
    world, table, count = shared

    def mapped(function: Callable, axis: int = 0) -> Callable:
        for _ in streams.steps.shape:
            function = jax.vmap(function, out_axes=axis)
        return function

    def moved_on(stream: Stream) -> Stream:
        key, time = _counter(stream, jnp.int32(steps) if count is None else count)
        return stream._replace(key=jnp.stack(key), steps=time)

    luck = mapped(functools.partial(_luck, world, steps, fold), 1)(streams)
    step = mapped(functools.partial(_step, world, table))
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), luck)
    example = None if count is None else jax.eval_shape(step, streams, first)[1]
    streams, (experience, truth) = scan_some(step, streams, luck, count, example)
    return mapped(moved_on)(streams), experience, truth


def _luck(world: World, steps: int, fold: Callable, stream: Stream) -> Luck:
    key, times = _counter(stream, jnp.arange(steps, dtype=jnp.int32))
    words, noise = fold(key, times), None
    if not isinstance(world, FiniteWorld):
        noise = jnp.stack(words, 1)
    elif world.moves.index.shape[-1] > 1 or world.symbols.index.shape[-1] > 1:
        noise = _uniforms(fold(words, jnp.int32(0)))
    return Luck(
        # A derived key is already a hash, so its bits give the action without a second one.
        draw(cumulative(world.policy), _uniform(words[0])),
        noise,
        _uniforms(fold(words, jnp.int32(2**30))) if world.space.options else None,
        None if stream.start is None else times == 0,
    )


def _step(world: World, table: Array | None, stream: Stream, inputs: Luck) -> PyTree:
    (action, noise, luck, very_first), belief = inputs, stream.belief
    done = terminal = next_start = truth = option = probability = going_on = None
    if stream.option is not None:
        action, option, probability = _follow(world, stream.option, action, luck[0])
    if isinstance(world, FiniteWorld):
        uniforms = jnp.zeros(2, jnp.float32) if noise is None else noise
        state, symbol = world.move(uniforms, stream.state, action)
        observation = take(world.codes, symbol).astype(float)
        if belief is not None:
            belief = world.update_belief(belief, action, symbol)
        if table is not None:
            truth = state if belief is None else belief @ table
    else:
        key = jax.random.wrap_key_data(noise, impl="threefry2x32")
        moved = world.step(key, stream.state, action)
        (state, observation, done), terminal, next_start = moved, moved.terminal, moved.start
    shown = jnp.asarray(state, jnp.int32) if world.space.states else None
    if option is not None:
        beta = take(jnp.stack(world.space.terminations(observation)), jnp.maximum(option, 0))
        ends = luck[1] < beta.astype(jnp.float32)
        going_on = jnp.where(ends if done is None else ends | done, -1, option)
    start = None
    if stream.start is not None:
        after_reset = very_first if stream.ended is None else very_first | stream.ended
        start = jnp.where(after_reset, stream.start, jnp.nan)
    experience = Experience(
        action,
        observation,
        shown,
        stream.ended,
        option,
        probability,
        terminal=terminal,
        start=start,
    )
    stream = Stream(stream.key, stream.steps, state, belief, done, going_on, next_start)
    return stream, (experience, truth)


def _counter(stream: Stream, ahead: Array) -> tuple[Words, Array]:
    """The key and count of later steps. After 2**32 the key moves on, so that none repeats."""
    count = stream.steps + ahead
    wrapped = count.astype(jnp.uint32) < stream.steps.astype(jnp.uint32)
    key = stream.key[0], stream.key[1] + wrapped.astype(jnp.uint32)
    return key, count + wrapped.astype(jnp.int32)  # 0 stays the mark of the very first step


def _follow(world: World, under_way: Array, choice: Array, luck: Array) -> tuple[Array, ...]:
    """The action, the option that it belongs to, and the chance that it had."""
    actions = len(world.space.actions)
    policies = np.vstack([np.eye(actions), world.space.option_policies()])
    choice = jnp.where(under_way >= 0, actions + under_way, choice)
    action = draw(cumulative(take(policies, choice)), luck)
    chances = jnp.where(
        under_way >= 0, take(policies, choice), world.policy @ jnp.asarray(policies)
    )
    return action, jnp.maximum(choice - actions, -1), take(chances, action)


def _uniforms(words: Words) -> Array:
    return jnp.stack([_uniform(word) for word in words], 1)


def _uniform(word: Array) -> Array:
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


@same_draws
def split_key(key: Array) -> tuple[Array, Array]:
    """A run's keys for its world and its learner."""
    if not is_key(key):
        if jnp.shape(key) != (2,) or jnp.result_type(key) != jnp.uint32:
            raise checks.InputError("give a key from jax.random.key(seed), or an earlier state")
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
    if key.shape != ():
        raise checks.InputError("give one key; use jax.vmap to run several")
    world, learner = jax.random.wrap_key_data(
        jax.random.bits(key, (2, 2), jnp.uint32), impl="threefry2x32"
    )
    return world, learner
