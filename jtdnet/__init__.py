"""Temporal-difference networks in JAX."""

import importlib
from typing import TYPE_CHECKING, Any

from jtdnet.checks import InputError
from jtdnet.learners.base import Info, Learner
from jtdnet.learners.batch import batch_monte_carlo, batch_td
from jtdnet.learners.bptt import bptt
from jtdnet.learners.custom import custom_learner
from jtdnet.learners.monte_carlo import monte_carlo
from jtdnet.learners.options import option_td
from jtdnet.learners.td import td
from jtdnet.learners.traces import td_lambda
from jtdnet.network.answers import Answer, function_answer, linear_answer
from jtdnet.network.builders import chain, compass_questions, discounted, tree
from jtdnet.network.cells import gru_answer
from jtdnet.network.features import History
from jtdnet.network.questions import Node, Question, function_question, linear_question
from jtdnet.running.run import Result, replay, run
from jtdnet.running.sampling import sample
from jtdnet.space import Experience, Option, Space
from jtdnet.worlds.base import World, custom_world, with_options
from jtdnet.worlds.diagnosis import diagnose
from jtdnet.worlds.finite import finite_world
from jtdnet.worlds.grids import compass, gridworld
from jtdnet.worlds.gymnax import gymnax_world
from jtdnet.worlds.truth import true_values
from jtdnet.worlds.walks import cycle, random_walk, ring

if TYPE_CHECKING:
    from jtdnet.formats.pomdp import pomdp_world
    from jtdnet.recorded.api import fit, predict
    from jtdnet.sweeps.api import sweep

# These use files and heavier libraries, and load on first use.
_LAZY = {
    "pomdp_world": "jtdnet.formats.pomdp",
    "fit": "jtdnet.recorded.api",
    "predict": "jtdnet.recorded.api",
    "sweep": "jtdnet.sweeps.api",
}

__all__ = [
    "Answer",
    "Experience",
    "History",
    "Info",
    "InputError",
    "Learner",
    "Node",
    "Option",
    "Question",
    "Result",
    "Space",
    "World",
    "batch_monte_carlo",
    "batch_td",
    "bptt",
    "chain",
    "compass",
    "compass_questions",
    "custom_learner",
    "custom_world",
    "cycle",
    "diagnose",
    "discounted",
    "finite_world",
    "fit",
    "function_answer",
    "function_question",
    "gridworld",
    "gru_answer",
    "gymnax_world",
    "linear_answer",
    "linear_question",
    "monte_carlo",
    "option_td",
    "pomdp_world",
    "predict",
    "random_walk",
    "replay",
    "ring",
    "run",
    "sample",
    "sweep",
    "td",
    "td_lambda",
    "tree",
    "true_values",
    "with_options",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module 'jtdnet' has no attribute {name!r}")
    return getattr(importlib.import_module(_LAZY[name]), name)
