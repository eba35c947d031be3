"""What learning from one chunk of experience takes and gives, on the plain and the tuned path."""

from typing import NamedTuple

from jax import Array

from jtdnet.common.arrays import PyTree
from jtdnet.learners.parts.base import Hyperparameters, Learner
from jtdnet.network.space import Experience


class Shared(NamedTuple):
    """What is usually the same for every run under a `vmap`."""

    learner: Learner
    table: Array | None
    """True values `[states, n]`, if `Own.truth` holds states."""
    bins: Array
    """The row of the sums that each step is added to."""
    limit: Array | None = None
    """How many of the steps to take, if not all. The rest have the last row, which is spare."""


class Own(NamedTuple):
    """What each run has for itself."""

    state: PyTree
    hyperparameters: Hyperparameters
    experience: Experience
    truth: Array | None
    """For each step, the state or the true values."""


class Sums(NamedTuple):
    """A row for each bin."""

    by_column: Array
    """Each node's squared error against the true values, if any; for an agent, the reward."""
    empirical: Array
    empirical_weight: Array


class Learned(NamedTuple):
    state: PyTree
    sums: Sums
    predictions: Array | None
