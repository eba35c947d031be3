"""The later worlds, and what the diagnosis says of them."""

import jax
import numpy as np
import pytest

import jtdnet as jt


def path(world, actions):
    state, bits = world.reset(key := jax.random.key(0)), []
    for name in actions:
        state, observation, _ = world.step(key, state, np.int32(world.space.actions.index(name)))
        bits.append(int(observation[0]))
    return bits


def test_moves_by_hand():
    assert path(jt.ring(3), "RRRLR") == [0, 0, 1, 0, 1]
    assert path(jt.cycle(3), ["next"] * 4) == [0, 0, 1, 0]
    assert path(jt.gridworld(".#\nS.\n"), "FFRRFFR") == [1, 1, 1, 0, 1, 1, 1]


def test_slip_and_noise_by_hand():
    world = jt.gridworld(".\nS", slip=0.25, noise=0.1)
    question = jt.tree(world.space, 1)
    # From the lower cell facing north: arrive at the wall, or slip and still face the free cell.
    assert jt.true_values(world, question)[4, 0] == pytest.approx(0.75 * 0.9 + 0.25 * 0.1)


@pytest.mark.parametrize(
    ("text", "message"),
    [("..\n.", "row 2 has 1 cells"), (".x", "row 1, column 2 holds 'x'"), ("##", "free cells")],
)
def test_bad_maps(text, message):
    with pytest.raises(jt.InputError, match=message):
        jt.gridworld(text)


@pytest.mark.parametrize(
    "world", [jt.random_walk(), jt.ring(8), jt.cycle(), jt.gridworld(), jt.gridworld("..\n..")]
)
def test_the_diagnosis_agrees_with_building_each_tree(world):
    values = [jt.true_values(world, jt.tree(world.space, depth)) for depth in range(1, 9)]
    counts = [len(np.unique(table, axis=0)) for table in values]
    ranks = [np.linalg.matrix_rank(table) for table in values]
    found = jt.diagnose(world, jt.tree(world.space, 2))
    assert (found.states, found.told_apart, found.rank) == (len(world.start), counts[1], ranks[1])
    assert (found.most_told_apart, found.depth) == (counts[-1], counts.index(counts[-1]) + 1)
    assert (found.most_rank, found.rank_depth) == (ranks[-1], ranks.index(ranks[-1]) + 1)


def test_the_gridworld_needs_depth_5():
    world = jt.gridworld()
    found = jt.diagnose(world, jt.tree(world.space, 5))
    assert (found.states, found.told_apart, found.depth) == (104, 104, 5)


def test_unreachable_states_do_not_count():
    world = jt.gridworld("S#..")
    assert jt.diagnose(world, jt.tree(world.space, 1)).states == 4


def test_a_sweep_mentions_questions_that_are_too_few(caplog):
    jt.sweep(
        {
            "steps": 10,
            "seeds": 1,
            "world": {"kind": "ring"},
            "question": {"depth": 1},
            "answer": "linear",
        }
    )
    assert (
        "tell apart 3 of 5 states" in caplog.text and "depth 2 tells apart them all" in caplog.text
    )
