"""Temporal-difference networks in JAX."""

from typing import TYPE_CHECKING

# These lines are the one list of exported names. Type checkers read them as imports. At run time
# each name loads on first use, so that `jtdnet --help` does not wait for JAX.
if TYPE_CHECKING:
    from jtdnet.agents.base import Agent as Agent
    from jtdnet.agents.planning import planning_agent as planning_agent
    from jtdnet.agents.values import action_values as action_values
    from jtdnet.agents.values import q_agent as q_agent
    from jtdnet.common.checks import InputError as InputError
    from jtdnet.discovery.api import discover as discover
    from jtdnet.display.questions import draw as draw
    from jtdnet.formats.pomdp import pomdp_world as pomdp_world
    from jtdnet.learners.batch import batch_monte_carlo as batch_monte_carlo
    from jtdnet.learners.batch import batch_td as batch_td
    from jtdnet.learners.belief.rule import belief_td as belief_td
    from jtdnet.learners.bptt import bptt as bptt
    from jtdnet.learners.custom import custom_learner as custom_learner
    from jtdnet.learners.gradient import gtd as gtd
    from jtdnet.learners.gradient import tdc as tdc
    from jtdnet.learners.mixture import least_squares_td as least_squares_td
    from jtdnet.learners.monte_carlo import monte_carlo as monte_carlo
    from jtdnet.learners.options import option_td as option_td
    from jtdnet.learners.parts.base import Info as Info
    from jtdnet.learners.parts.base import Learner as Learner
    from jtdnet.learners.td import td as td
    from jtdnet.learners.traces import td_lambda as td_lambda
    from jtdnet.network.answers import Answer as Answer
    from jtdnet.network.answers import function_answer as function_answer
    from jtdnet.network.answers import linear_answer as linear_answer
    from jtdnet.network.belief import belief_answer as belief_answer
    from jtdnet.network.builders import chain as chain
    from jtdnet.network.builders import compass_questions as compass_questions
    from jtdnet.network.builders import discounted as discounted
    from jtdnet.network.builders import tree as tree
    from jtdnet.network.cells import gru_answer as gru_answer
    from jtdnet.network.cells import recurrent_answer as recurrent_answer
    from jtdnet.network.features import History as History
    from jtdnet.network.features import Tiles as Tiles
    from jtdnet.network.filters import filter_answer as filter_answer
    from jtdnet.network.gvfs import GVF as GVF
    from jtdnet.network.gvfs import gvf_question as gvf_question
    from jtdnet.network.questions import Node as Node
    from jtdnet.network.questions import Question as Question
    from jtdnet.network.questions import function_question as function_question
    from jtdnet.network.questions import linear_question as linear_question
    from jtdnet.network.space import Experience as Experience
    from jtdnet.network.space import Option as Option
    from jtdnet.network.space import Space as Space
    from jtdnet.recorded.api import fit as fit
    from jtdnet.recorded.api import predict as predict
    from jtdnet.recorded.live import load as load
    from jtdnet.running.by_hand import Online as Online
    from jtdnet.running.many import run_many as run_many
    from jtdnet.running.outcomes import returns as returns
    from jtdnet.running.result import Result as Result
    from jtdnet.running.run import replay as replay
    from jtdnet.running.run import run as run
    from jtdnet.running.sampling import sample as sample
    from jtdnet.sweeps.api import sweep as sweep
    from jtdnet.sweeps.comparison import compare as compare
    from jtdnet.worlds.base import World as World
    from jtdnet.worlds.base import with_options as with_options
    from jtdnet.worlds.custom import custom_world as custom_world
    from jtdnet.worlds.diagnosis import diagnose as diagnose
    from jtdnet.worlds.finite import finite_world as finite_world
    from jtdnet.worlds.grids import compass as compass
    from jtdnet.worlds.grids import gridworld as gridworld
    from jtdnet.worlds.gymnax import gymnax_world as gymnax_world
    from jtdnet.worlds.patterning import trace_patterning as trace_patterning
    from jtdnet.worlds.truth import true_values as true_values
    from jtdnet.worlds.walks import cycle as cycle
    from jtdnet.worlds.walks import random_walk as random_walk
    from jtdnet.worlds.walks import ring as ring
else:
    from jtdnet.common.lazy import exports as _exports

    __all__, __getattr__, __dir__ = _exports(__name__)
