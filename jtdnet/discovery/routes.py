"""The two ways to a model of the world, and from it to the questions."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.chunks.streams import same_draws, seed_key
from jtdnet.common.arrays import PyTree, scan
from jtdnet.discovery.automaton import find_automaton
from jtdnet.discovery.evidence import Evidence
from jtdnet.discovery.graph import UNKNOWN, Trail, row_kinds
from jtdnet.discovery.growth import Growth, LinearModel, grow
from jtdnet.discovery.rivals import MOST_STEPS, Miss, misses
from jtdnet.learners.belief.rule import BeliefTD
from jtdnet.network import belief
from jtdnet.network.belief import Model
from jtdnet.network.space import Experience
from jtdnet.network.symbols import Alphabet, Steps
from jtdnet.running.run import replay

HELD_OUT = 0.2  # of the steps: enough to test on, and most are left to learn from
MOST_HELD_OUT = 500_000  # a belief is held in memory for each
EXACT_TOLERANCE = 1e-7  # as an RMSE; less is rounding
NOISY_TOLERANCE = 0.01  # as an RMSE; less is within a learned model's own error
FLOOR = 1e-12  # nothing is impossible, so that a surprise never ends a run
CHECKS_PER_MOVE = 10  # held-out steps for each, so that few of an automaton's moves go untested
FEWEST_CHECKS = 200  # held-out steps; a wrong model passes fewer too easily
STEPS_A_REPORT = 50_000  # steps learned between reports of progress

ShowProgress = Callable[[float], None]


class Found(NamedTuple):
    model: Model
    growth: Growth
    settled: bool
    """Whether the data shows that there is no more to find."""
    missed: tuple[Miss, ...]


def by_merging(
    rule: BeliefTD, steps: Steps, max_nodes: int, progress: ShowProgress
) -> Found | None:
    """From the exact automaton, if there is one."""
    space, alphabet = rule.question.space, rule.alphabet
    taken, actions = np.unique(steps.action), len(space.actions)
    trail, symbols = _trail(alphabet, steps, taken)
    most = int((1 - HELD_OUT) * len(trail.seen))
    checks = int(np.count_nonzero(trail.action[most:] != UNKNOWN))
    if checks < FEWEST_CHECKS or not (found := find_automaton(trail, len(taken), most, progress)):
        return None
    states, shown = np.arange(found.size), symbols[found.seen]
    transition = np.zeros((actions, found.size, found.size))
    transition[taken[:, None], states, found.next.T] = 1
    emission = np.zeros((actions + 1, alphabet.size + 1, found.size))
    emission[:, shown.T, states] = emission[:, -1] = 1
    going_on = 1 - emission[:-1, alphabet.ending]
    spread = np.diag(going_on[0] / max(going_on[0].sum(), 1) ** 0.5)
    linear = LinearModel(transition, emission[:-1, alphabet.lit], going_on, spread)
    start = found.starts if found.starts.sum() > 1 else np.ones(found.size)
    tables = transition.swapaxes(0, 1), emission, start / start.sum()
    model = Model._make(np.maximum(table, FLOOR) for table in tables)
    missed: tuple[Miss, ...] = ()
    # After a break, any state was allowed to explain what came, but the model has to bet on one.
    if checks < len(trail.action[most:]) or (steps.symbols[:, :-1] == alphabet.size).any():
        count = len(steps.action)
        unseen = _part(steps, count - min(int(HELD_OUT * count), MOST_STEPS), count)
        tracked = _tracked(model, transition.argmax(2), alphabet.lit, unseen)
        missed = misses(space, unseen, np.asarray(tracked, float))
    return Found(
        model,
        grow(linear, taken.tolist(), max_nodes, EXACT_TOLERANCE),
        len(taken) == actions and checks >= CHECKS_PER_MOVE * found.next.size,
        missed,
    )


def by_beliefs(
    rule: BeliefTD, experience: Experience, steps: Steps, max_nodes: int, progress: ShowProgress
) -> Found:
    """From the likeliest member of a belief network, as far as the data bears it out."""
    count = len(steps.action)
    learned = count - min(int(HELD_OUT * count), MOST_HELD_OUT)
    size = learned // -(-learned // STEPS_A_REPORT)  # one size, so one compilation
    state = same_draws(jax.jit(rule.init))(seed_key(0))
    for stop in range(size, learned + 1, size):
        state = jax.block_until_ready(_replayed(rule, _part(experience, stop - size, stop), state))
        progress(stop / learned)
    member = state.weights.members[int(np.argmax(state.fit))]
    transition, emission, _ = tables = [np.asarray(table, float) for table in member.model]

    beliefs = np.asarray(_beliefs(member.model, _part(steps, learned, count)))
    squares, directions = np.linalg.eigh(beliefs.T.astype(float) @ beliefs / len(beliefs))
    ending = emission[:-1, rule.alphabet.ending]
    linear = LinearModel(
        transition.swapaxes(0, 1),
        emission[:-1, rule.alphabet.lit],
        np.ones_like(ending) if experience.terminal is None else 1 - ending,
        (directions * np.sqrt(np.maximum(squares, 0))).T,
    )
    unseen = _part(experience._replace(first=steps.first), learned, count)
    evidence, taken = Evidence(linear, beliefs, unseen), np.unique(steps.action).tolist()
    growth = grow(linear, taken, max_nodes, NOISY_TOLERANCE, evidence.is_real)
    settled = (
        len(taken) == len(ending)
        and len(beliefs) >= FEWEST_CHECKS
        and evidence.model_is_enough()
        and not any(evidence.leaves_open(each, growth.kept) for each in growth.passed_over)
    )
    latest = _part(steps, max(learned, count - MOST_STEPS), count)
    missed = misses(rule.question.space, latest, evidence.predictions()[-MOST_STEPS:])
    return Found(Model._make(tables), growth, settled, missed)


@jax.jit
def _tracked(model: Model, successors: jax.Array, lit: jax.Array, steps: Steps) -> jax.Array:
    """`[steps, observations]`: what an automaton's model predicts.

    `successors`, `[actions, states]`, stands in for its matrices, which are large and nearly empty.
    """

    def advance(h: jax.Array, step: Steps) -> tuple[jax.Array, jax.Array]:
        h = belief.before(model, h, step)
        prior = jnp.full_like(h, FLOOR).at[successors[step.action]].add(h)
        seen, _ = belief.likelihood(model.emission, step.action, step.symbols)
        return belief.weighed(prior, seen)[0], model.emission[0, lit] @ prior

    return scan(advance, jnp.full_like(model.start, 1 / len(model.start)), steps)[1]


def _trail(alphabet: Alphabet, steps: Steps, taken: np.ndarray) -> tuple[Trail, np.ndarray]:
    """With a moment before each episode and none where a value is missing; and each `seen`."""
    at = np.flatnonzero(steps.first)
    symbols = np.insert(steps.symbols, at, steps.start[at], axis=0)
    begins = np.insert(np.zeros(len(steps.first), bool), at, True)
    action = np.insert(np.searchsorted(taken, steps.action), at, UNKNOWN)
    terminal = symbols[:, -1] == alphabet.ending
    whole = begins | terminal | (symbols[:, :-1] != alphabet.size).all(1)
    action[1:][~whole[:-1]] = UNKNOWN
    firsts, seen = row_kinds(symbols[whole])
    seen[(symbols[whole] == alphabet.size).all(1)] = UNKNOWN
    table = np.vstack([symbols[whole][firsts], np.full(alphabet.factors, alphabet.size)])
    return Trail(action[whole], seen, begins[whole], terminal[whole]), table


def _part(steps: PyTree, start: int, stop: int) -> PyTree:
    return jax.tree.map(lambda field: field[start:stop], steps)


@jax.jit
def _replayed(rule: BeliefTD, experience: Experience, state: PyTree) -> PyTree:
    return replay(rule, experience, state, bin=len(experience.action)).state


@jax.jit
def _beliefs(model: Model, steps: Steps) -> jax.Array:
    """Before each action."""

    def advance(h: jax.Array, step: Steps) -> tuple[jax.Array, jax.Array]:
        h = belief.before(model, h, step)
        return belief.bayes_step(model, h, step)[0], h

    return scan(advance, jnp.full_like(model.start, 1 / len(model.start)), steps)[1]
