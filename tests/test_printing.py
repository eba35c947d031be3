"""Everything that a user holds prints as a few short lines."""

import jax
import numpy as np
import optax

import jtdnet as jt
from jtdnet.recorded.learning import Report


def test_small_things_in_full():
    world = jt.ring(5, policy=[0.25, 0.75])
    assert repr(world).splitlines() == [
        "FiniteWorld with 5 hidden states",
        "  2 actions: L, R",
        "  1 observation: bit",
        "  policy: L 0.25, R 0.75",
    ]
    learner = jt.bptt(jt.tree(world.space, 1), jt.gru_answer(8), truncation=4)
    assert str(learner).splitlines() == [
        "BPTT learner with truncation=4, interval=1, streams=1",
        "  question: 2 nodes: bit|L, bit|R",
        "  answer: GRU(units=8, features=['pair'], output='logistic', loss='cross_entropy')",
        "  takes: alpha, lam=0",
    ]


def test_large_things_stay_short_even_when_traced():
    names = [f"a long\nname {'x' * 200} {k}" for k in range(300)]
    wide = jt.Space(names[:100], names, one_hot=[names[:9]], real=names[9:])
    tree, options = jt.tree(jt.ring().space, 6), jt.compass_questions(jt.compass().space)
    function = jt.function_answer(lambda key: np.zeros(len(tree)), lambda w, a, o, y: w)
    rules = jt.td, jt.td_lambda, jt.monte_carlo, jt.bptt, jt.gtd, jt.belief_td, jt.least_squares_td
    things = [
        *(jt.gridworld(), jt.compass(), jt.trace_patterning()),
        *(
            tree,
            options,
            jt.chain(wide, 2),
            jt.function_question(tree.space, ["n"], lambda o, y: o),
        ),
        *(jt.linear_answer(["bias", jt.History(2), lambda a, o, y: y]), function),
        *(jt.gru_answer(), jt.belief_answer(), jt.filter_answer()),
        *(rule(tree) for rule in rules),
        jt.option_td(options),
        jt.td(tree, function, optimizer=optax.adam(1.0)),
        jt.custom_learner(
            tree, lambda key: np.zeros(len(tree)), lambda y, *_: (y, jt.Info(y, y, y))
        ),
    ]
    printed = [*map(repr, things), str(wide), str(Report(5, tuple(names), 0.1, 0.2, 0.3, 0.4))]
    jax.eval_shape(lambda traced: printed.extend(map(repr, traced)), things)
    printed.extend(map(repr, jax.eval_shape(lambda same: same, things)))
    assert len(printed) == 3 * len(things) + 2
    for text in printed:
        assert len(text.splitlines()) <= 5 and max(map(len, text.splitlines())) <= 150, text
        assert " at 0x" not in text and "Array(" not in text and "array(" not in text, text


def test_results_give_their_first_and_last_errors():
    errors, step = np.array([[0.5, 0.3, 0.25], [1.0, 0.3, 0.75]]), np.array([[10, 20, 25]] * 2)
    many = jt.Result(None, None, errors, step, np.zeros(10**4), None)
    assert repr(many).splitlines()[:3] == [
        "Result of 2 runs, to step 25, in 3 bins",
        "  rmse: None",
        "  empirical_rmse: 0.75 in the first bin, 0.5 in the last "
        "(means; at the end, 0.25 to 0.75)",
    ]
    assert "one run" in (one := str(jax.tree.map(lambda leaf: leaf[0], many)))
    assert "0.5 in the first bin, 0.25 in the last\n" in one
    assert "1 not finite" in repr(many._replace(rmse=errors * [[1], [np.nan]]))
    printed = []
    jax.eval_shape(lambda traced: printed.append(repr(traced)), many)
    assert "empirical_rmse: traced float32[2, 3]" in printed[0]
