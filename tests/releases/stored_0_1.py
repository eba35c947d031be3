"""What the folders and models in tests/data/release_0_1 were made from, by release 0.1.

In each sweep, seed 0 is finished and seed 1 stopped half-way. Each model has seen the first log.
stored.json holds what the release itself gave when it went on.
"""

import jax
import jax.numpy as jnp

import jtdnet as jt


def coin():
    def step(key, count, action):
        bit = jax.random.bernoulli(key, 0.2 + 0.6 * action)
        return (count + 1) % 7, bit[None], count == 6

    return jt.custom_world(jt.Space(["L", "R"], ["bit"]), lambda key: jnp.int32(0), step)


SHORT = {"steps": 100, "bin": 25, "seeds": 2, "world": {"kind": "ring", "states": 3}}
GRU = {"kind": "gru", "units": 3, "gate": "action"}
OPTION = {"name": "right", "policy": "R", "until": ["bit"]}
CARTPOLE = {"kind": "gymnax", "name": "CartPole-v1", "params": {"max_steps_in_episode": 9}}
SWEEPS = {
    "sweep_default": SHORT,
    "sweep_adam": SHORT | {"learner": {"kind": "monte_carlo", "optimizer": "adam", "alpha": 0.1}},
    "sweep_gru": SHORT | {"answer": GRU, "learner": {"kind": "bptt", "interval": 4, "clip": 1.0}},
    "sweep_options": SHORT
    | {
        "world": {"kind": "random_walk", "options": [OPTION], "policy": {"L": 0.8, "right": 0.2}},
        "question": {
            "kind": "custom",
            "nodes": [{"name": "n", "target": {"bit": 1.0}, "option": "right"}],
        },
    },
    "sweep_objects": SHORT | {"world": coin, "learner": {"kind": jt.td, "alpha": 0.5}},
    "sweep_gymnax": SHORT | {"world": CARTPOLE, "question": {"depth": 1}},
}

BITS = {"action": "action", "observations": ["bit", "colour"], "episode": "trial"}
FITS = {
    "model_default": {"data": BITS, "question": {"depth": 1}},
    "model_real": {"data": {"observations": ["level", "bit"]}},
    "model_gru": {"data": BITS, "answer": GRU, "learner": {"kind": "bptt", "interval": 4}},
}


def write_logs(folder):
    rows = [
        f"{t // 25},{'LR'[t * t % 7 % 2]},{t % 3 % 2},{'rgb'[t * t % 11 % 3]},{t * 37 % 17 / 4}\n"
        for t in range(120)
    ]
    paths = folder / "head.csv", folder / "tail.csv"
    for path, part in zip(paths, (rows[:60], rows[60:]), strict=True):
        path.write_text("trial,action,bit,colour,level\n" + "".join(part))
    return paths
