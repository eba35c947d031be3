"""Drawing experience from a world. Step t depends on the key and on t, and on nothing else."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet import checks
from jtdnet.arrays import PyTree, in_precision, take
from jtdnet.space import Experience
from jtdnet.tuned import xla
from jtdnet.tuned.arithmetic import fold_in
from jtdnet.worlds.base import World, cumulative, draw
from jtdnet.worlds.finite import FiniteWorld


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


def start_stream(world: World, key: Array) -> Stream:
    reset_key, step_key = jax.random.split(key)
    state = jax.tree.map(lambda x: jnp.asarray(x, jnp.result_type(x)), world.reset(reset_key))
    noisy = isinstance(world, FiniteWorld) and world.hidden_noise
    belief = jnp.asarray(world.start, float) if noisy else None  # type: ignore[attr-defined]
    episodic = jax.eval_shape(world.step, key, state, jnp.int32(0)).done is not None
    ended = jnp.array(False) if episodic else None
    option = jnp.int32(-1) if world.space.options else None
    return Stream(jax.random.key_data(step_key), jnp.int32(0), state, belief, ended, option)


def advance_stream(
    world: World, stream: Stream, steps: int, table: Array | None = None
) -> tuple[Stream, Experience, Array | None]:
    """The next steps, and what scores them: states, or in a noisy world `belief @ table`."""
    # A step through tables is a chain of look-ups, and runs side by side hide each other's waits.
    side_by_side = isinstance(world, FiniteWorld) and stream.belief is None
    return xla.fused(functools.partial(_advance, steps), (world, table), stream, side_by_side)


def _advance(steps: int, shared: tuple[World, Array | None], stream: Stream) -> PyTree:
    world, table = shared
    words = fold_in(stream.key, stream.steps + jnp.arange(steps, dtype=jnp.int32))
    # A derived key is already a hash, so its bits give the action without a second one.
    choices = draw(cumulative(world.policy), _uniform(words[0]))

    noise = None
    if not isinstance(world, FiniteWorld):
        noise = jnp.stack(words, 1)
    elif world.moves.index.shape[-1] > 1 or world.symbols.index.shape[-1] > 1:
        noise = _two_uniforms(words, 0)
    luck = _two_uniforms(words, 2**30) if world.space.options else None

    def step(stream: Stream, inputs: tuple[Array, PyTree, PyTree]) -> PyTree:
        (action, noise, luck), belief = inputs, stream.belief
        done = truth = option = probability = going_on = None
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
            state, observation, done = world.step(key, stream.state, action)
        shown = jnp.asarray(state, jnp.int32) if world.space.states else None
        if option is not None:
            beta = take(jnp.stack(world.space.terminations(observation)), jnp.maximum(option, 0))
            ends = luck[1] < beta.astype(jnp.float32)
            going_on = jnp.where(ends if done is None else ends | done, -1, option)
        experience = Experience(action, observation, shown, stream.ended, option, probability)
        return Stream(*stream[:2], state, belief, done, going_on), (experience, truth)

    stream, (experience, truth) = jax.lax.scan(step, stream, (choices, noise, luck))
    return stream._replace(steps=stream.steps + steps), experience, truth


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


def _two_uniforms(words: tuple[Array, Array], purpose: int) -> Array:
    return jnp.stack([_uniform(word) for word in fold_in(words, jnp.int32(purpose))], 1)


def _uniform(word: Array) -> Array:
    return (word >> 8).astype(jnp.int32).astype(jnp.float32) / 2**24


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
    """The start state and the experience that `run` gives a learner with the same key."""
    world = in_precision(world)
    stream = start_stream(world, split_key(key)[0])
    return stream.state, advance_stream(world, stream, checks.whole("steps", steps))[1]
