"""Trace patterning (Javed et al., 2023): a signal that comes long after some patterns of cues."""

import itertools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common.arrays import take
from jtdnet.network.space import Space
from jtdnet.worlds.base import World
from jtdnet.worlds.custom import custom_world
from jtdnet.worlds.policies import Policy

PATTERNS = np.array([[cue in on for cue in range(6)] for on in itertools.combinations(range(6), 3)])
DISTRACTORS = (1 / (10 * np.arange(1, 6))).astype(np.float32)
DELAYS, PAUSES = (24, 36), (81, 121)


class Trial(NamedTuple):
    signalling: Array
    """Which patterns the signal follows. They are fixed for a run."""
    pattern: Array
    until_signal: Array
    until_next: Array


def _reset(key: Array) -> Trial:
    signalling = jax.random.permutation(key, np.arange(len(PATTERNS)) < len(PATTERNS) // 2)
    return Trial(signalling, jnp.int32(0), jnp.int32(-1), jnp.int32(1))


def _step(key: Array, trial: Trial, action: Array) -> tuple[Trial, Array]:
    uniform = jax.random.uniform(key, (3 + len(DISTRACTORS),), jnp.float32)

    def between(low: int, high: int, uniform: Array) -> Array:
        return low + (uniform * (high - low + 1)).astype(jnp.int32)

    begins, delay = trial.until_next == 1, between(*DELAYS, uniform[0])
    trial = Trial(
        trial.signalling,
        jnp.where(begins, between(0, len(PATTERNS) - 1, uniform[1]), trial.pattern),
        jnp.where(begins, delay, trial.until_signal - 1),
        jnp.where(begins, delay + between(*PAUSES, uniform[2]), trial.until_next - 1),
    )
    signal = (trial.until_signal == 0) & take(trial.signalling, trial.pattern)
    cues = begins & take(PATTERNS, trial.pattern)
    return trial, jnp.concatenate([cues, signal[None], uniform[3:] < DISTRACTORS])


def trace_patterning(*, policy: Policy = None) -> World:
    """The trace-patterning task of Javed, Shah, Sutton & White (2023), a test of long memory.

    A trial shows one of the 20 patterns of three cues among six, for one step. After 10 of them,
    drawn for each run, the signal comes 24 to 36 steps later. The next trial starts 81 to 121 steps
    after that time. Distractor d is on with chance 1 / (10 d) at each step.

    Args:
        policy: As for any world, though there is nothing to choose.

    Returns:
        A `World` with the one action `wait`, and the bits `cue1` to `cue6`, `signal`, and
        `distractor1` to `distractor5`.
    """
    cues, distractors = (f"cue{i}" for i in range(1, 7)), (f"distractor{i}" for i in range(1, 6))
    return custom_world(
        Space(["wait"], [*cues, "signal", *distractors]), _reset, _step, policy=policy
    )
