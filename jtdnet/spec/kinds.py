"""The kinds that each table of a spec can name. Except for worlds, the first is the default."""

from typing import Any

from jtdnet.spec import learners, networks, worlds

KINDS: dict[str, dict[str, Any]] = {
    "world": {
        "random_walk": worlds.RandomWalk,
        "ring": worlds.Ring,
        "cycle": worlds.Cycle,
        "compass": worlds.Compass,
        "gridworld": worlds.Gridworld,
        "trace_patterning": worlds.TracePatterning,
        "pomdp": worlds.Pomdp,
        "gymnax": worlds.Gymnax,
    },
    "question": {
        "tree": networks.Tree,
        "chain": networks.Chain,
        "discounted": networks.Discounted,
        "compass": networks.Compass,
        "custom": networks.Custom,
    },
    "answer": {
        "linear": networks.Linear,
        "gru": networks.GRU,
        "belief": networks.Belief,
        "filter": networks.Filter,
    },
    "learner": {
        "td": learners.TD,
        "monte_carlo": learners.MonteCarlo,
        "option_td": learners.OptionTD,
        "bptt": learners.BPTT,
        "gtd": learners.GTD,
        "tdc": learners.TDC,
        "belief": learners.Belief,
        "least_squares": learners.LeastSquares,
    },
}
