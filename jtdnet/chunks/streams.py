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
from jtdnet.learners.custom import CustomLearner
from jtdnet.learners.parts.base import Learner
from jtdnet.network.space import Experience
from jtdnet.worlds.base import World, cumulative, pick
from jtdnet.worlds.finite import FiniteWorld
from jtdnet.worlds.policies import Reactive, are_chances, check_chances, reads_predictions

F = TypeVar("F", bound=Callable[..., Any])
Words = tuple[Array, Array]
DIVERGED = 1e6


class Acting(NamedTuple):
    """What a policy that is asked at every step needs."""

    seen: Array
    """The last observation."""
    chances: Array
    """The last that it gave; or the first that were not sound, which then stay."""
    y: Array | None = None
    """The last predictions, if the learner is the user's own, whose state may not hold them."""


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
    acting: Acting | None = None
    """None under a fixed policy."""


class RunState(NamedTuple):
    """All that a run needs to go on."""

    learner: PyTree
    world: PyTree
    """The `Stream` of experience."""


class Source(NamedTuple):
    """What the streams of a group share."""

    world: World
    table: PyTree = None
    """The true values, `[states, n]` or `[symbols, states, n]`. Only a noisy world reads them."""
    limit: Array | None = None
    """How many steps to draw, if not all. The rest are zeros."""


class Luck(NamedTuple):
    """All that a step needs beside its stream. It is drawn for a whole chunk at once."""

    choice: Array
    """The action, or the option after the actions; or the uniform that will pick one."""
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
    stream = Stream(
        jax.random.key_data(step_key), jnp.int32(0), state, belief, ended, option, start
    )
    if not isinstance(world.policy, Reactive):
        return stream
    nothing = jnp.zeros(len(world.space.observations))
    return stream._replace(acting=Acting(nothing, _even(len(world.space.choices))))


@same_draws
def start_run(shared: tuple[World, Learner], key: Array) -> RunState:
    world, learner = shared
    world_key, learner_key = split_key(key)
    if learner.stream_shape:
        keys = jax.random.split(world_key, learner.stream_shape)
        stream = jax.vmap(start_stream, (None, 0))(world, keys)
    else:
        stream = start_stream(world, world_key)
    if reads_predictions(world.policy) and isinstance(learner, CustomLearner):
        assert stream.acting is not None
        stream = stream._replace(acting=stream.acting._replace(y=jnp.zeros(len(learner.question))))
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
    luck = luck_of(shared.world, streams, steps, fold)
    step = for_each(streams, functools.partial(step_stream, shared))
    first = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[1:], x.dtype), luck)
    example = None if shared.limit is None else jax.eval_shape(step, streams, first)[1]
    streams, (experience, truth) = scan_some(step, streams, luck, shared.limit, example)
    return counted_on(streams, steps if shared.limit is None else shared.limit), experience, truth


def for_each(streams: Stream, function: Callable, out_axis: int = 0) -> Callable:
    for _ in streams.steps.shape:
        function = jax.vmap(function, out_axes=out_axis)
    return function


def counted_on(streams: Stream, steps: Array | int) -> Stream:
    def one(stream: Stream) -> Stream:
        key, time = _counter(stream, jnp.int32(steps))
        return stream._replace(key=jnp.stack(key), steps=time)

    return for_each(streams, one)(streams)


def luck_of(world: World, streams: Stream, steps: int, fold: Callable) -> Luck:
    def one(stream: Stream) -> Luck:
        key, times = _counter(stream, jnp.arange(steps, dtype=jnp.int32))
        words, noise = fold(key, times), None
        if not isinstance(world, FiniteWorld):
            noise = jnp.stack(words, 1)
        elif world.moves.index.shape[-1] > 1 or world.symbols.index.shape[-1] > 1:
            noise = _uniforms(fold(words, jnp.int32(0)))
        # A derived key is already a hash, so its bits give the action without a second one.
        choice = _uniform(words[0])
        return Luck(
            choice
            if isinstance(world.policy, Reactive)
            else pick(cumulative(world.policy), choice),
            noise,
            _uniforms(fold(words, jnp.int32(2**30))) if world.space.options else None,
            None if stream.start is None else times == 0,
        )

    return for_each(streams, one, 1)(streams)


def after_reset(stream: Stream, luck: Luck) -> Array | None:
    """Whether an episode begins here; None in a world with neither episodes nor first sights."""
    if stream.ended is None or stream.start is None:
        return luck.very_first if stream.ended is None else stream.ended
    return luck.very_first | stream.ended


def step_stream(shared: Source, stream: Stream, luck: Luck, y: Array | None = None) -> PyTree:
    """The stream after one action, that step's experience, and what scores it."""
    world, table, belief, acting = *shared[:2], stream.belief, stream.acting
    done = terminal = next_start = truth = option = probability = going_on = start = None
    action, chances, fresh = luck.choice, world.policy, after_reset(stream, luck)
    if acting is not None:
        chances, acting = _ask_policy(world, stream, fresh, y)
        action = pick(cumulative(chances), luck.choice)
        probability = take(chances, action)
    if stream.option is not None:
        action, option, probability = _follow(world, chances, stream.option, action, luck)
    if isinstance(world, FiniteWorld):
        uniforms = jnp.zeros(2, jnp.float32) if luck.noise is None else luck.noise
        state, symbol = world.move(uniforms, stream.state, action)
        observation = take(world.codes, symbol).astype(float)
        if belief is not None:
            belief = world.update_belief(belief, action, symbol)
        if table is not None and belief is not None:
            truth = belief @ (take(table, symbol) if table.ndim == 3 else table)
        elif table is not None:
            truth = symbol * len(world.start) + state if table.ndim == 3 else state
    else:
        key = jax.random.wrap_key_data(luck.noise, impl="threefry2x32")
        moved = world.step(key, stream.state, action)
        (state, observation, done), terminal, next_start = moved, moved.terminal, moved.start
    if option is not None:
        beta = take(jnp.stack(world.space.terminations(observation)), jnp.maximum(option, 0))
        ends = luck.for_option[1] < beta.astype(jnp.float32)
        going_on = jnp.where(ends if done is None else ends | done, -1, option)
    if acting is not None:
        acting = acting._replace(seen=observation)
        # Traced chances cannot be refused, but what follows them must not pass for a result.
        observation = jnp.where(are_chances(acting.chances), observation, jnp.nan)
    if stream.start is not None and fresh is not None:
        start = jnp.where(fresh, stream.start, jnp.nan)
    shown = jnp.asarray(state, jnp.int32) if world.space.states else None
    marks = shown, stream.ended, option, probability
    experience = Experience(action, observation, *marks, terminal=terminal, start=start)
    stream = Stream(stream.key, stream.steps, state, belief, done, going_on, next_start, acting)
    return stream, (experience, truth)


def _ask_policy(
    world: World, stream: Stream, fresh: Array | None, y: Array | None
) -> tuple[Array, Acting]:
    acting, policy = stream.acting, world.policy
    assert acting is not None and isinstance(policy, Reactive)
    o = acting.seen
    if fresh is not None:
        o = jnp.where(fresh, 0 if stream.start is None else stream.start, o)
    chances = policy.chances(world.space, o, y, stream.state)
    if y is not None:  # a learner that diverges must not stop the other runs of a sweep
        chances = jnp.where(abs(y).max() < DIVERGED, chances, _even(len(chances)))
    kept = jnp.where(are_chances(acting.chances), chances, acting.chances)
    return chances, acting._replace(chances=kept)


def check_stream(stream: Stream) -> None:
    if stream.acting is not None:
        check_chances(stream.acting.chances)


def _even(count: int) -> Array:
    return jnp.full(count, 1 / count, float)


def _counter(stream: Stream, ahead: Array) -> tuple[Words, Array]:
    """The key and count of later steps. After 2**32 the key moves on, so that none repeats."""
    count = stream.steps + ahead
    wrapped = count.astype(jnp.uint32) < stream.steps.astype(jnp.uint32)
    key = stream.key[0], stream.key[1] + wrapped.astype(jnp.uint32)
    return key, count + wrapped.astype(jnp.int32)  # 0 stays the mark of the very first step


def _follow(
    world: World, chances: Any, under_way: Array, choice: Array, luck: Luck
) -> tuple[Array, ...]:
    """The action, the option that it belongs to, and the chance that it had."""
    actions = len(world.space.actions)
    policies = np.vstack([np.eye(actions), world.space.option_policies()])
    choice = jnp.where(under_way >= 0, actions + under_way, choice)
    action = pick(cumulative(take(policies, choice)), luck.for_option[0])
    chances = jnp.where(under_way >= 0, take(policies, choice), chances @ jnp.asarray(policies))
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
