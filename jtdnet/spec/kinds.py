"""The kinds that each table of a spec can name. Except for worlds, the first is the default."""

from typing import Any

from jtdnet.spec import agents, learners, networks, worlds

KINDS: dict[str, dict[str, Any]] = {
    "world": {
        "random_walk": worlds.RandomWalk,
        "ring": worlds.Ring,
        "cycle": worlds.Cycle,
        "compass": worlds.CompassWorld,
        "gridworld": worlds.Gridworld,
        "trace_patterning": worlds.TracePatterning,
        "pomdp": worlds.PomdpFile,
        "gymnax": worlds.Gymnax,
    },
    "question": {
        "tree": networks.Tree,
        "chain": networks.Chain,
        "discounted": networks.Discounted,
        "compass": networks.CompassQuestions,
        "custom": networks.Custom,
        "gvf": networks.GVFs,
    },
    "answer": {
        "linear": networks.Linear,
        "gru": networks.GRUSettings,
        "belief": networks.BeliefSettings,
        "filter": networks.Filter,
    },
    "learner": {
        "td": learners.TDSettings,
        "monte_carlo": learners.MonteCarloSettings,
        "option_td": learners.OptionTDSettings,
        "bptt": learners.BPTTSettings,
        "gtd": learners.GTDSettings,
        "tdc": learners.TDCSettings,
        "belief": learners.BeliefTDSettings,
        "least_squares": learners.LeastSquaresSettings,
    },
    "agent": {"planning": agents.Planning, "q": agents.QLearning},
}
