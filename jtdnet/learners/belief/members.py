"""How the members of a belief network learn: the four parts that `rule.py` lists.

All of them go through one program, padded to the largest with units that are never reached, since
a program for each would take far longer to compile.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jtdnet.common.arrays import PyTree, T, scan, take, when
from jtdnet.learners.belief.copies import MORE_WINDOWS, copied
from jtdnet.learners.belief.hindsight import MapWindows, expected_counts
from jtdnet.learners.belief.logits import Training, adam_step, kept_possible, logit_gradient
from jtdnet.learners.belief.recycling import TINY, Swap, cheapest_swap, split_noise
from jtdnet.learners.belief.store import windows
from jtdnet.network.belief import Logits, Model, model_of, safely_padded
from jtdnet.network.graph import lineage
from jtdnet.network.questions import LinearQuestion, Question
from jtdnet.network.space import Experience
from jtdnet.network.symbols import Alphabet

# Stored states go on under these numbers, so another value needs a setting of its own.
WINDOWS, LENGTH, WARM_UP = 4, 128, 16  # a window's first steps only find its belief
HEAD_START = 4000  # steps added to t, so that the entropy does not swamp the first ones
NEWEST = 6  # in a running mean of n, the newest counts about so many times 1 / n
LEAD_RATE = 0.2  # a lead is a mean over about five updates, as one alone is noisy
LEAD_GAIN, FASTEST = 2, 0.25  # the mean's rate for each unit of lead, and its limit
FIRST_SWAP, SWAP_LOSS = 2048, 3e5  # the loss allowed falls as 1 / t**2, to let the mean settle
SWAP_EVERY = 2  # updates, so that a split has begun to part before the next merge
BORROWED_USE, LEAST_USE = 1e-3, 1e-12  # an idle unit acts as others do; any action has an answer
BACKUPS, FEWEST_ROUNDS, LOOP_ROUNDS = 512, 2, 32  # nodes times rounds bounds an update's cost
NARROWEST = 16  # units: passes over fewer are no quicker, so small members share theirs


class Member(NamedTuple):
    """What one member answers with."""

    model: Model
    usage: Array
    """`[actions, units]`: the share of steps in which each action left each unit."""
    values: Array
    """V, `[units, nodes]`."""


AllOfMember = tuple[Member, Training, Array]
"""All that a member has, with its belief last."""


class Update(NamedTuple):
    """What the members share at one update."""

    question: Question
    units: tuple[int, ...]
    store: Array
    steps: Array
    latest: Array
    """Each member's mean log-likelihood of the newest steps."""
    example: Experience
    """It shows which fields the experience has."""
    alpha: Array
    map_windows: MapWindows
    originals: Array | None
    """With long memory, the member that each is to start again from, or -1."""

    def applied(self, due: Array, members: Sequence[AllOfMember]) -> list[AllOfMember]:
        """The members, once those that are `due` have learned."""

        def one(_: None, given: tuple[Array, AllOfMember]) -> tuple[None, AllOfMember]:
            index, whole = given
            if self.originals is not None:
                original = take(self.originals, index)
                whole = when(
                    original >= 0, lambda _: self._restarted(index, original, padded), whole
                )
            return None, when(take(due, index), functools.partial(self._learned, index), whole)

        padded = stacked(members)
        _, learned = scan(one, None, (jnp.arange(len(members), dtype=jnp.int32), padded))
        return [
            jax.tree.map(lambda new, old, i=index: _resized(new[i], old), learned, whole)
            for index, whole in enumerate(members)
        ]

    def _restarted(self, index: Array, original: Array, members: AllOfMember) -> AllOfMember:
        member, training, h = jax.tree.map(lambda each: take(each, original), members)
        units, size = take(jnp.int32(self.units), jnp.stack([index, original]))
        live = jnp.arange(len(h), dtype=jnp.int32) < units
        logits, of, share = copied(training.logits, size, live, self.steps)
        model = model_of(Alphabet(self.question.space), logits, live)
        member = Member(model, member.usage[:, of] * share[None], member.values[of])
        return member, Training.of(logits), h[of] * share

    def _learned(self, index: Array, whole: AllOfMember) -> AllOfMember:
        (member, training, h), t = whole, self.steps.astype(float)
        alphabet, units = Alphabet(self.question.space), take(jnp.int32(self.units), index)
        live = jnp.arange(len(h), dtype=jnp.int32) < units

        # Part 1.
        model = model_of(alphabet, training.logits, live)
        uniform = jnp.where(live, 1 / units.astype(float), 0)
        counts, fit = self._replayed(index, model, uniform, training.updates)
        seen = t + HEAD_START
        if self.originals is not None:  # the entropy would soon loosen the switch between copies
            seen = jnp.where(training.updates < self.steps // LENGTH - 1, jnp.inf, seen)
        gradient = logit_gradient(alphabet, model, counts, seen)
        training = adam_step(training, gradient, self.alpha)
        logits = kept_possible(alphabet, training.logits, live, t + HEAD_START)

        # Part 2.
        newest, updates = model_of(alphabet, logits, live), training.updates
        lead = jnp.where(t > FIRST_SWAP, fit - take(self.latest, index), 0)
        lead = training.lead + LEAD_RATE * (lead - training.lead)
        rate = jnp.maximum(newest_share(updates), jnp.minimum(LEAD_GAIN * lead, FASTEST))
        model, usage = jax.tree.map(
            lambda mean, new: mean + (new - mean) * rate,
            (member.model, member.usage),
            (newest, alphabet.by_action(counts.transition).sum(-1).T),
        )
        member = Member(model, usage, member.values)
        training = training._replace(logits=logits, lead=lead)

        # Part 3.
        nobody = jnp.int32(-1)
        swap = when(
            (t > FIRST_SWAP) & (updates % SWAP_EVERY == 0),
            lambda _: cheapest_swap(newest, usage, live, updates, SWAP_LOSS / t**2),
            Swap(nobody, nobody, nobody, jnp.zeros(())),
        )
        member, training, h = _swapped(swap, units, member, training, h)

        # Part 4.
        if isinstance(self.question, LinearQuestion):
            ends = self.example.terminal is not None
            member = member._replace(values=_expected(self.question, member, units, ends))
        return member, training, h

    def _replayed(self, index: Array, model: Model, prior: Array, draw: Array) -> PyTree:
        """The counts of some windows, and the mean log-likelihood of the newest steps.

        Most of the work is here, so it is done at about each member's own size.
        """
        count = WINDOWS if self.originals is None else MORE_WINDOWS
        steps, times = windows(self.store, self.steps, draw, count, LENGTH)
        warm = (jnp.arange(LENGTH)[None] >= WARM_UP) | (times[:, :1] <= 0)
        weight = (warm & steps.written).astype(float)
        given = steps, weight / weight.sum(), self.example.start is not None, self.map_windows
        shown = safely_padded(model).emission

        def at(width: int) -> tuple[Model, Array]:
            moves = model.transition[:width, :, :width]
            part = Model(moves, shown[..., :width], model.start[:width])
            counts, log_likelihood = expected_counts(part, prior[:width], *given)
            return jax.tree.map(_resized, counts, model), log_likelihood

        own = [min(max(units, NARROWEST), len(prior)) for units in self.units]
        widths = sorted(set(own))
        branch = take(jnp.int32([widths.index(width) for width in own]), index)
        counts, log_likelihood = lax.switch(branch, [functools.partial(at, w) for w in widths])
        return counts, log_likelihood[0, WARM_UP:].mean()


def stacked(members: Sequence[T]) -> T:
    """With a first axis of members, each padded to the last."""
    return jax.tree.map(lambda *x: jnp.stack([_resized(y, x[-1]) for y in x]), *members)


def newest_share(count: Array) -> Array:
    return NEWEST / (count.astype(float) + NEWEST - 1)


def _swapped(swap: Swap, units: Array, member: Member, training: Training, h: Array) -> AllOfMember:
    shares, nudge = split_noise(member.model.transition.shape[1:], units, training.updates)

    def changed(own: PyTree) -> PyTree:
        (model, usage, values), (moves, shown, by_action, start), h = own
        member = Member(swap.model(model, shares), swap.incoming(usage), swap.outgoing(values))
        moves, shown, start = swap.model(Model(moves, shown, start), shares, nudge)
        return member, (moves, shown, swap.outgoing(by_action, -1), start), swap.incoming(h)

    moves, shown, by_action, start = training.logits
    own = member, (jnp.exp(moves), shown, by_action, jnp.exp(start)), h
    member, (moves, shown, by_action, start), h = when(swap.freed >= 0, changed, own)
    return (
        member,
        training._replace(logits=Logits(jnp.log(moves), shown, by_action, jnp.log(start))),
        h,
    )


def _resized(array: Array, example: Array) -> Array:
    """Cut, or padded with zeros, to the shape of `example`."""
    edges = [(0, new - old, 0) for new, old in zip(example.shape, array.shape, strict=True)]
    return lax.pad(array, jnp.zeros((), array.dtype), edges)


def _expected(question: LinearQuestion, member: Member, units: Array, ends: bool) -> Array:
    """V after a few rounds of moving each unit's answers to their expected targets."""
    (model, usage, values), alphabet = member, Alphabet(question.space)
    observation = model.emission[:-1, alphabet.lit].swapaxes(0, 1)
    going_on = 1 - model.emission[:-1, alphabet.ending] if ends else jnp.ones_like(observation[0])
    pi = usage + BORROWED_USE * usage.sum(1, keepdims=True) / units.astype(float) + LEAST_USE
    share = pi[:, :, None] * jnp.asarray(question.conditions, float)[:, None]
    share /= jnp.maximum(share.sum(0, keepdims=True), TINY)
    if alphabet.reward_place is not None:
        rewards = np.tile(alphabet.rewards, len(usage))[:, None]
        observation = observation.at[alphabet.reward_place].set(jnp.asarray(rewards, float))
        share = share.repeat(len(alphabet.rewards), 0)

    def backed_up(values: Array, _: None) -> tuple[Array, None]:
        z = question.target(observation, values.T[:, None] * going_on[None])
        return (share * jnp.einsum("sat,nat->asn", model.transition, z)).sum(0), None

    depth = len(family.ancestors) if (family := lineage(question)) else LOOP_ROUNDS
    rounds = min(max(BACKUPS // len(question), FEWEST_ROUNDS), depth)
    return scan(backed_up, values, None, length=rounds)[0]
