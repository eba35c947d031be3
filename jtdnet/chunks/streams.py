"""Drawing experience from a world. Step t depends on the key and on t, and on nothing else."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import PyTree, in_precision, scan, take
from jtdnet.network.space import Experience
from jtdnet.running.faster import F, faster
from jtdnet.running.sharding import on_any_mesh
from jtdnet.worlds.base import World, cumulative, draw
from jtdnet.worlds.finite import FiniteWorld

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


def same_draws(function: F) -> F:
    """JAX has a setting that changes what a key gives. Inside `function` it is at its default."""

    @functools.wraps(function)
    def with_default(*arguments: Any, **keywords: Any) -> Any:
        with jax.threefry_partitionable(True):
            return function(*arguments, **keywords)

    return with_default  # type: ignore[return-value]


def seed_key(seed: int) -> Array:
    """`jax.random.key(seed)`, whatever kind of key JAX is set to make."""
    return jax.random.key(seed, impl="threefry2x32")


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


def advance_stream(
    world: World, stream: Stream, steps: int, table: Array | None = None, tuned: bool = True
) -> tuple[Stream, Experience, Array | None]:
    """The next steps, and what scores them: states, or in a noisy world `belief @ table`."""
    return faster(draw_steps, tuned)((world, table), stream, steps=steps, tuned=tuned)


@same_draws
def draw_steps(
    shared: tuple[World, Array | None], stream: Stream, *, steps: int, tuned: bool
) -> tuple[Stream, Experience, Array | None]:
    (world, table), fold = shared, faster(fold_in, tuned)
    key, times = _counter(stream, jnp.arange(steps, dtype=jnp.int32))
    words = fold(key, times)
    # A derived key is already a hash, so its bits give the action without a second one.
    choices = draw(cumulative(world.policy), _uniform(words[0]))

    noise = None
    if not isinstance(world, FiniteWorld):
        noise = jnp.stack(words, 1)
    elif world.moves.index.shape[-1] > 1 or world.symbols.index.shape[-1] > 1:
        noise = _uniforms(fold(words, jnp.int32(0)))
    luck = _uniforms(fold(words, jnp.int32(2**30))) if world.space.options else None

    def step(stream: Stream, inputs: tuple[Array, PyTree, PyTree, PyTree]) -> PyTree:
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

    very_first = None if stream.start is None else times == 0
    stream, (experience, truth) = scan(step, stream, (choices, noise, luck, very_first))
    key, time = _counter(stream, jnp.int32(steps))
    return stream._replace(key=jnp.stack(key), steps=time), experience, truth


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


def fold_in(key: Array | Words, data: Array) -> Words:
    """`jax.random.fold_in` for each element, on keys given as their two words."""

    def one(first: Array, second: Array, data: Array) -> Words:
        key = jax.random.wrap_key_data(jnp.stack([first, second]), impl="threefry2x32")
        first, second = jax.random.key_data(jax.random.fold_in(key, data))
        return first, second

    return jax.vmap(one)(*jnp.broadcast_arrays(*key, data))


def _uniforms(words: Words) -> Array:
    return jnp.stack([_uniform(word) for word in words], 1)


def _uniform(word: Array) -> Array:
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


@same_draws
def split_key(key: Array) -> tuple[Array, Array]:
    """A run's keys for its world and its learner."""
    if not jnp.issubdtype(getattr(key, "dtype", float), jax.dtypes.prng_key):
        if jnp.shape(key) != (2,) or jnp.result_type(key) != jnp.uint32:
            raise checks.InputError("give a key from jax.random.key(seed), or an earlier state")
        key = jax.random.wrap_key_data(key, impl="threefry2x32")
    if key.shape != ():
        raise checks.InputError("give one key; use jax.vmap to run several")
    world, learner = jax.random.wrap_key_data(
        jax.random.bits(key, (2, 2), jnp.uint32), impl="threefry2x32"
    )
    return world, learner


def sample(world: World, key: Array, steps: int) -> tuple[PyTree, Experience]:
    """The experience that `run` gives a learner with the same key.

    Args:
        world: Where the experience comes from.
        key: One random key.
        steps: How many steps to take.

    Returns:
        The world's start state, and an `Experience` with `steps` on the first axis.

    Example:
        >>> start, experience = jt.sample(jt.cycle(3), jax.random.key(0), 6)
        >>> experience.observation[:, 0].tolist()
        [0.0, 0.0, 1.0, 0.0, 0.0, 1.0]
    """
    draw = functools.partial(_sample, steps=checks.whole("steps", steps))
    return on_any_mesh(draw, in_precision(world), key)


@functools.partial(jax.jit, static_argnames="steps")
def _sample(world: World, key: Array, steps: int) -> tuple[PyTree, Experience]:
    stream = start_stream(world, split_key(key)[0])
    _, experience, _ = advance_stream(world, stream, steps)
    return stream.state, experience
