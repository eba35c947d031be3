import collections
import itertools
import json
import shutil

import jax
import numpy as np
import pytest
from helpers import ROOT, call, rows
from hypothesis import given, settings
from hypothesis import strategies as st

import jtdnet as jt
from jtdnet.experiments import pomdps
from jtdnet.formats.pomdp import parse_pomdp, read_pomdp
from jtdnet.worlds import finite

PUBLIC = ROOT.parent / "shared" / "pomdp"
needs_public = pytest.mark.skipif(not PUBLIC.is_dir(), reason="../shared/pomdp is absent")
SMALL = """# A lamp that a tap may break.
discount: 0.9
values: reward
states: fine broken
actions: wait tap
observations: lit dark
start: 0.75 0.25
T: wait identity
T: tap
0.7 0.3
0.4 0.6
O: * : fine 0.9 0.1
O: * : broken : dark 0.8
O: * : broken : lit 0.2
R: tap : * : * : * -1
"""


def test_a_small_file_by_hand(tmp_path, capsys):
    (path := tmp_path / "lamp.pomdp").write_bytes(SMALL.replace("\n", "\r\n").encode("utf-16"))
    assert json.loads(call(capsys, "inspect", path, "--json")[1]) == {
        "states": ["fine", "broken"],
        "actions": ["wait", "tap"],
        "observations": ["lit", "dark"],
        "start": [0.75, 0.25],
        "transition": [[[1, 0], [0, 1]], [[0.7, 0.3], [0.4, 0.6]]],
        "observation": [[[0.9, 0.1], [0.2, 0.8]]] * 2,
    }
    assert (
        "depth 1 (4 nodes) is the smallest that tells apart 2" in call(capsys, "inspect", path)[1]
    )


def write_model(rng):
    """A random file that uses any form of the grammar, and the model that it means."""

    def pick(*choices):
        return choices[rng.integers(len(choices))]

    sizes = dict(zip("sao", map(int, rng.integers(1, 5, 3)), strict=True))
    pool = ["T", "R", "O", "go-on", "a_1", "start", "états"]
    names = {k: pick(None, list(rng.choice(pool, n, replace=False))) for k, n in sizes.items()}
    is_mdp = rng.random() < 0.15

    def item(kind, index):
        return pick(str(index), names[kind][index]) if names[kind] else str(index)

    def row(size):
        return rng.multinomial(8, np.ones(size) / size) / 8

    def numbers(values):
        forms = "{}", "{:e}", "{:+.4f}", "{:.3E}"
        short = (pick(*forms).format(v) for v in np.ravel(values))
        return [
            pick(
                s,
                s.removeprefix("0") if s[:2] == "0." else s,
                s.removesuffix(".0") + "." * s.endswith(".0"),
            )
            for s in short
        ]

    kinds = [("states", "s"), ("actions", "a")] + [("observations", "o")] * (not is_mdp)
    preamble = [[word, ":", *(names[k] or [str(sizes[k])])] for word, k in kinds]
    preamble += [["discount", ":", "0.95"], ["values", ":", pick("reward", "cost", "rewards")]]
    statements = [preamble[i] for i in rng.permutation(len(preamble) - rng.integers(3))]

    n = sizes["s"]
    some = rng.permutation(n)[: rng.integers(1, n + 1)]
    chosen, vector, listed = np.isin(np.arange(n), some), row(n), [item("s", i) for i in some]
    starts = [
        ([], np.ones(n)),
        (["start", ":", "uniform"], np.ones(n)),
        (["start", ":", *numbers(vector)], vector),
        (["start", ":", listed[0]], np.eye(n)[some[0]]),
        (["start", "include", ":", *listed], chosen),
    ]
    starts += [(["start", "exclude", ":", *listed], ~chosen)] * int(not chosen.all())
    starts += [(["start", ":", *(names["s"][i] for i in some)], chosen)] if names["s"] else []
    words, start = pick(*starts)
    statements.append(words)
    start = start / start.sum()

    tables = {"T": np.zeros((sizes["a"], n, n)), "O": np.zeros((sizes["a"], n, sizes["o"]))}
    order = ["T", "O", *rng.choice(list("TOR"), 12)]
    for count, name in enumerate(name for name in order if name != "O" or not is_mdp):
        a, s = (pick(slice(None), int(rng.integers(sizes[k]))) for k in "as")
        covers_all = name != "R" and not tables[name].any()
        a, s = (slice(None), slice(None)) if covers_all else (a, s)
        a_word, s_word = ("*" if i == slice(None) else item(k, i) for k, i in (("a", a), ("s", s)))
        matrix, line = [name, ":", a_word], [name, ":", a_word, ":", s_word]
        if name == "R":
            depth = rng.integers(3 - is_mdp)
            free = [n, sizes["o"]][depth : 2 - is_mdp]
            statements.append([*line, *[":", "*"] * depth, *numbers(-np.ones(free))])
            continue
        table, last = tables[name], "s" if name == "T" else "o"
        width, form = sizes[last], pick("matrix", "row", "entries", "word", "row word")
        if form == "matrix":
            table[a] = values = np.array([row(width) for _ in range(n)])
            statements.append(matrix + numbers(values))
        elif form == "row":
            table[a, s] = values = row(width)
            statements.append(line + numbers(values))
        elif form == "entries":
            table[a, s] = values = row(width)
            statements.append([*line, ":", "*", "0"])
            for i in np.flatnonzero(values):
                statements.append(
                    [*line, ":", item(last, i), *[":"] * (count % 2), *numbers(values[i])]
                )
        elif form == "word":
            word = pick("uniform", "identity") if name == "T" else "uniform"
            table[a] = np.eye(n) if word == "identity" else 1 / width
            statements.append([*matrix, word])
        else:
            word = pick("uniform", "reset") if name == "T" else "uniform"
            table[a, s] = start if word == "reset" else 1 / width
            statements.append([*line, word])

    words = [word for statement in statements for word in statement]
    gaps = " ", "\n", "\t", "\r\n", " # T: ünrelated\n"
    text = "".join(
        a + pick(*gaps, *[""] * (":" in (a, b))) for a, b in itertools.pairwise([*words, ""])
    )
    return (
        text,
        start,
        tables["T"],
        np.tile(np.eye(n), (sizes["a"], 1, 1)) if is_mdp else tables["O"],
    )


@settings(max_examples=300)
@given(st.integers(0, 2**32))
def test_random_models_are_read_back(seed):
    text, *expected = write_model(np.random.default_rng(seed))
    for got, table in zip(parse_pomdp(text)[3:6], expected, strict=True):
        np.testing.assert_allclose(got, table, atol=1e-12)


JUNK = [
    "",
    ":",
    "*",
    "-1",
    "1e999",
    "nan",
    "9" * 5000,
    "uniform",
    "reset",
    "start",
    "T:",
    "\0",
    "٣",
]


@settings(max_examples=600)
@given(st.integers(0, 2**32))
def test_a_mutated_file_is_a_model_or_a_clear_error(seed):
    rng = np.random.default_rng(seed)
    text = write_model(rng)[0]
    for _ in range(rng.integers(1, 4)):
        cut, source = rng.integers(len(text) + 1, size=2)
        inserted = (
            JUNK[rng.integers(len(JUNK))] if rng.random() < 0.7 else text[source : source + 20]
        )
        text = text[:cut] + inserted + text[cut + rng.choice([0, 1, 8, 10**6]) :]
    try:
        model = parse_pomdp(text)
    except jt.InputError as error:
        assert str(error).startswith("line ") and len(str(error)) < 400
    else:
        assert all((t >= 0).all() and np.allclose(t.sum(-1), 1) for t in model[3:6])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("0.4 0.6", "0.4 0.7", "line 9: the T row for action 'tap' and state 'broken' sums to 1.1"),
        ("0.4 0.6", "0.4", "line 11: expected 4 numbers, but found 3"),
        ("0.4 0.6", "0.4 0.6 0", "line 11: expected 4 numbers, but found more"),
        ("0.4 0.6", "-0.4 1.4", "line 11: -0.4 is not a probability"),
        ("0.4 0.6", "0,4 0,6", "line 11: expected a number, but found '0,4'"),
        ("T: wait", "T: wiat", "line 8: unknown action 'wiat'; did you mean 'wait'"),
        ("T: wait", "T: 2", "line 8: action 2 is out of range"),
        ("T: wait identity", "", "without the T row for action 'wait' and state 'fine'"),
        ("R: tap", "OO: tap", "line 15: OO: is not a statement"),
        ("fine broken", "999999999999", "line 4: states: 999999999999 is not a count"),
        ("fine broken", "5000", "line 5: 5,000 states, 2 actions .* past the limit"),
        ("fine broken", "fine fine", "line 4: 'fine' appears 2 times"),
        ("0.75 0.25", "0.75 0.35", "line 7: the start distribution sums to 1.1"),
        ("values: reward", "actions: 3", "line 5: actions: is given twice"),
        ("observations: lit dark", "", "line 12: observations: must be declared"),
    ],
)
def test_errors_give_the_line(old, new, message):
    with pytest.raises(jt.InputError, match=message):
        parse_pomdp(SMALL.replace(old, new))


@pytest.mark.parametrize("sparse", [False, True])
def test_error_is_against_the_prediction_from_enumerating_histories(float64, monkeypatch, sparse):
    monkeypatch.setattr(finite, "MAX_DENSE_BELIEF", 0 if sparse else 128)
    rng, steps = np.random.default_rng(0), 4 + sparse  # another length compiles afresh
    start, moves, signs = (rng.dirichlet(np.ones(3), shape) for shape in [(), (2, 3), (2, 3)])
    world = jt.finite_world(moves, signs, actions=["a", "b"], symbols=["x", "y", "z"], start=start)
    question, key = jt.tree(world.space, 2), jax.random.key(1)
    experience = jt.sample(world, key, steps)[1]
    history = list(
        zip(experience.action.tolist(), experience.observation.argmax(1).tolist(), strict=True)
    )

    def chance(events):
        """Summed over every path of states; an observation of None is any."""
        paths = np.array(list(itertools.product(range(3), repeat=len(events) + 1))).T
        weights = start[paths[0]]
        for (a, o), before, after in zip(events, paths, paths[1:], strict=False):
            weights = weights * moves[a, before, after] * (1 if o is None else signs[a, after, o])
        return weights.sum()

    def future(name):
        *first, last = ("ab".index(a) for a in name[2:].split("."))
        return [*((a, None) for a in first), (last, "xyz".index(name[0]))]

    exact = [
        [chance(history[:t] + future(name)) / chance(history[:t]) for name in question.names]
        for t in range(1, steps + 1)
    ]
    always_zero = jt.td(question, jt.linear_answer(output="identity"))
    result = jt.run(world, always_zero, key, steps=steps, bin=1, alpha=0)
    np.testing.assert_allclose(result.node_rmse, exact, atol=1e-12)


@needs_public
def test_every_public_file_loads_with_its_listed_sizes_or_is_refused():
    refused = {
        "floatreset.v0.pomdp": r"line \d+: OO: is not a statement",
        "paint.pobax.POMDP": "action 'paint' and state 'TERM' sums to 2",
    }
    for line in (PUBLIC / "SOURCES.tsv").read_text().splitlines()[1:]:
        name, *_, states, actions, observations = line.split("\t")[:8]
        if name in refused:
            with pytest.raises(jt.InputError, match=refused[name]):
                read_pomdp(PUBLIC / name)
        else:
            sizes = [len(names) for names in read_pomdp(PUBLIC / name)[:3]]
            assert sizes == [int(states), int(actions), int(observations)]


@needs_public
@pytest.mark.slow
def test_every_public_file_runs():
    for path in PUBLIC.glob("*.[pP][oO][mM][dD][pP]"):
        if not path.name.startswith(("floatreset", "paint")):
            world = {"kind": "pomdp", "path": path}
            rmse = jt.sweep({"steps": 2000, "seeds": 1, "world": world}).rmse
            assert np.isfinite(rmse).all(), path


def test_a_sweep_knows_its_file_by_content(tmp_path, capsys):
    (tmp_path / "lamp.pomdp").write_text(SMALL)
    (tmp_path / "spec.toml").write_text(
        'steps = 50\nanswer = "linear"\n[world]\nkind = "pomdp"\npath = "lamp.pomdp"'
    )
    arguments = "sweep", tmp_path / "spec.toml", "--out", tmp_path / "out"
    assert call(capsys, *arguments)[0] == 0
    (tmp_path / "moved").mkdir()
    for name in "lamp.pomdp", "spec.toml":
        shutil.copy(tmp_path / name, tmp_path / "moved")
    assert call(capsys, "sweep", tmp_path / "moved" / "spec.toml", *arguments[2:])[0] == 0
    (tmp_path / "lamp.pomdp").write_text(SMALL.replace("0.75 0.25", "uniform"))
    code, _, error = call(capsys, *arguments)
    assert code == 2 and "world.file_content was" in error


def test_the_table_of_histories_counts_what_followed(float64):
    world = parse_pomdp(SMALL).world()
    experience = jt.sample(world, jax.random.key(0), 80)[1]
    pairs = list(
        zip(experience.action.tolist(), experience.observation.argmax(1).tolist(), strict=True)
    )
    counts, history, expected = (
        collections.defaultdict(lambda: np.full((2, 2), 0.5)),
        [(0, 0)] * 2,
        [],
    )
    for action, symbol in pairs:
        counts[tuple(history)][symbol, action] += 1
        history = [history[1], (action, symbol)]
        expected.append((counts[tuple(history)] / counts[tuple(history)].sum(0)).ravel())
    learner = pomdps.history_table(jt.tree(world.space, 1), k=2)
    np.testing.assert_allclose(jt.replay(learner, experience, record=True).predictions, expected)


@pytest.mark.slow
def test_reproduce_pomdps(tmp_path, capsys):
    (tmp_path / "<lamp>.pomdp").write_text(SMALL)
    (tmp_path / "bad.POMDP").write_text("states: 0")
    code, output, _ = call(
        capsys, "reproduce", "pomdps", "--from", tmp_path, "--out", tmp_path / "out"
    )
    assert code == 0 and "Refused: bad.POMDP, line 1" in " ".join(output.split())
    assert "&lt;lamp&gt;" in (tmp_path / "out" / "pomdps" / "report.html").read_text()
    errors = {row["method"]: float(row["rmse"]) for row in rows(tmp_path / "out/pomdps/errors.csv")}
    assert max(errors["default"], errors["Baum-Welch"]) < 0.02 and len(errors) == 4
