"""What the folders and models in tests/data/release_0_2 were made from, by release 0.2.

In each sweep, seed 0 is finished and seed 1 stopped half-way. Each model has seen the first log of
`stored_0_1.write_logs`. stored.json holds what the release itself gave when it went on.
"""

from stored_0_1 import BITS, coin

import jtdnet as jt

SHORT = {"steps": 300, "bin": 50, "seeds": 2, "world": {"kind": "ring", "states": 3}}
HELD = {"name": "held", "target": {"bit": 1.0}, "option": "hold"}
SWEEPS = {
    "sweep_default": SHORT,
    "sweep_mixed": SHORT
    | {
        "world": "trace_patterning",
        "question": {"kind": "chain", "depth": 1, "observations": ["distractor1"]},
        "answer": {"kind": "filter", "period": 8, "units": 2},
    },
    "sweep_gradient": SHORT | {"learner": {"kind": "tdc"}},
    "sweep_objects": SHORT
    | {"world": lambda: jt.gridworld(slip=0.1), "learner": {"kind": "td", "alpha": 0.5}},
}
# The release got these wrong.
MENDED = {
    "sweep_momentum": SHORT | {"world": coin, "learner": {"optimizer": "adam", "alpha": 0.1}},
    "sweep_belief_options": SHORT
    | {
        "world": {
            "kind": "ring",
            "policy": {"L": 0.8, "R": 0.2},
            "options": [{"name": "hold", "policy": "R", "stop": 1.0}],
        },
        "question": {"kind": "custom", "nodes": [{"name": "next", "target": {"bit": 1.0}}, HELD]},
        "answer": {"kind": "belief", "units": 2},
    },
}
FITS = {
    "model_belief": {
        "data": BITS | {"observations": ["bit"]},
        "answer": {"kind": "belief", "units": [2, 3]},
    },
    "model_real": {"data": {"observations": ["level"]}},
    "model_mixed": {
        "data": {"observations": ["level", "bit"]},
        "answer": {"kind": "filter", "units": 2},
    },
}
FRESH_ADAM = {"data": {"observations": ["level"]}, "learner": {"alpha": 0.1}}
