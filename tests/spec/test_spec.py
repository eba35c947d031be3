import tomllib

import pytest
from helpers import call

import jtdnet as jt
from jtdnet.spec.defaults import in_a_line
from jtdnet.sweeps.spec import Spec

WORLD = '\n[world]\nkind = "random_walk"\n'
TEXT = (
    "# café\nsteps = 2.5e5" + WORLD + '[learner]\nalpha = 1\n[sweep]\n"question.depth" = [2, 3]\n'
)


def grid(tmp_path, content):
    (path := tmp_path / "spec.toml").write_bytes(content)
    return Spec(path).grid


@pytest.mark.parametrize(
    "content",
    [
        *(TEXT.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        TEXT.replace("\n", "\r\n").encode(),
        TEXT.replace('"question.depth"', "question.depth").encode(),
        TEXT.replace("2.5e5", "250_000").replace("= 1\n", "= 1.0\n").replace("3]", "3.0]").encode(),
    ],
)
def test_other_ways_to_write_the_same_spec(tmp_path, content):
    read = grid(tmp_path, content)
    assert read == grid(tmp_path, TEXT.encode())
    assert read.axes == {"question.depth": [2, 3]}
    assert read.groups[0].settings["steps"] == 250_000
    assert read.groups[0].settings["learner"]["alpha"] == 1


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "needs a [world] table"),
        ("[world]\nstates = 5", "world.kind is missing"),
        ("stpes = 5" + WORLD, "did you mean 'steps'"),
        (WORLD + "stats = 5", "did you mean 'world.states'"),
        (WORLD + "[learner]\nalhpa = 1", "did you mean 'learner.alpha'"),
        (WORLD + '[sweep]\n"learner.alhpa" = [1]', "did you mean 'learner.alpha'"),
        (WORLD + "[sweep]\nalpha = [1]", "did you mean 'learner.alpha'"),
        (WORLD + '[question]\nkind = "tre"', "did you mean 'tree'"),
        (WORLD + "[question]\ngamma = 0.5", "unknown key 'question.gamma'"),
        (WORLD + '[learner]\nkind = "monte_carlo"\nlambda = 1', "unknown key 'learner.lambda'"),
        (WORLD + "[learner]\nalpha = -1", "learner.alpha = -1"),
        (WORLD + "[learner]\nalpha = nan", "learner.alpha = nan"),
        (WORLD + '[learner]\nalpha = "0.5"', "learner.alpha = '0.5'"),
        (WORLD + "[learner]\nalpha = true", "learner.alpha = True"),
        (WORLD + "[learner]\nalpha = [1, 2]", "list them under [sweep]"),
        (WORLD + "[sweep]\nlearner.alpha = [1, -1]", "learner.alpha: alpha must be 0 or more"),
        (WORLD + "[sweep]\nlearner.alpha = [1, nan]", "finite"),
        (WORLD + "[sweep]\nlearner.alpha = [1, 1.0]", "twice"),
        (WORLD + "[sweep]\nlearner.alpha = []", "one or more values"),
        (WORLD + '[sweep]\nlearner.alpha = [1]\n"learner.alpha" = [2]', "given twice"),
        (WORLD + "[learner]\nalpha = 1\n[sweep]\nlearner.alpha = [2]", "both set and swept"),
        (WORLD + "[sweep]\nquestion.depth = [2, 40]", "past the limit"),
        (WORLD + "[question]\ndepth = 15\n[learner]\nalpha = 1", "weights, past the limit"),
        (WORLD + "[answer]\nfeatures = []", "features must be a list"),
        ("seeds = 1e12" + WORLD, "seeds must be between"),
        ("seeds = 1e7" + WORLD + "[sweep]\nlearner.alpha = [1, 2]", "20,000,000 runs"),
        ("seeds = []" + WORLD, "one or more"),
        ("steps = 2e9\nbin = 1" + WORLD, "bins"),
        ("steps = 2.5" + WORLD, "steps = 2.5"),
        (WORLD + "policy = [1, 0]", "no true value"),
        (
            WORLD + '[question]\nkind = "custom"\nnodes = [{name = "n"}]',
            "nodes[0].target is missing",
        ),
        (WORLD + '[sweep]\nlearner.alpha = [0.1, "x"]', "must list numbers, not 'x'"),
        (WORLD + "[sweep]\nlearner.alpha = [0.1, 1e300]", "at most 1e30"),
        (WORLD + 'show_state = true\n[answer]\nkind = "linear"', "show_state would be ignored"),
        (WORLD + 'options = [{name = "o", stop = 0.5}]', "no node or policy uses the option 'o'"),
        ("steps = = 1", "line 1"),
    ],
)
def test_a_bad_spec_is_refused_before_anything_is_written(tmp_path, capsys, text, message):
    (tmp_path / "spec.toml").write_text(text)
    code, _, error = call(capsys, "sweep", tmp_path / "spec.toml", "--out", tmp_path / "out")
    assert code == 2 and message in error and "spec.toml" in error
    assert not (tmp_path / "out").exists()


def test_settings_beside_a_built_object_are_refused():
    world = jt.random_walk()
    learner = jt.td(jt.tree(world.space, 1))
    for spec, message in [
        ({"world": {"kind": world, "states": 3}}, "world.states would be ignored"),
        (
            {"world": world, "learner": learner, "question": {"depth": 2}},
            "question would be ignored",
        ),
        ({"world": world, "learner": {"kind": learner, "alpha": 1, "beta": 1}}, "'beta'"),
        ({"world": {"kind": jt.random_walk, "size": 3}}, "unexpected keyword argument 'size'"),
    ]:
        with pytest.raises(jt.InputError, match=message):
            Spec(spec)


def test_a_learners_own_defaults_are_part_of_its_settings():
    def grid_with(alpha):
        inner = jt.td(jt.tree(jt.random_walk().space, 1))
        learner = jt.custom_learner(inner.question, inner.init, inner.step, {"alpha": alpha})
        return Spec({"world": "random_walk", "learner": learner}).grid

    assert grid_with(0.1).conflict(grid_with(0.1)) is None
    assert grid_with(0.1).conflict(grid_with(0.9)) == "learner.alpha was 0.1 and is now 0.9"


def test_a_swept_function_gets_the_swept_arguments_that_it_names():
    def make(question, answer, alpha):
        seen.add(alpha)
        return jt.td(question, answer, optimizer=lambda count: alpha)

    seen = set()
    spec = Spec({"world": "random_walk", "sweep": {"learner": [make], "learner.alpha": (0.1, 0.5)}})
    assert seen == {0.1, 0.5} and not spec.grid.numeric


def test_your_own_option_learner_is_accepted():
    world = jt.compass()
    learner = {"kind": jt.option_td(jt.compass_questions(world.space)), "alpha": 0.1}
    assert "code" in Spec({"world": world, "learner": learner}).grid.groups[0].settings["learner"]


def test_the_default_method_fits_the_problem():
    def method(**tables):
        settings = Spec({"world": "ring"} | tables).grid.groups[0].settings
        return (
            settings["answer"]["gate"],
            settings["learner"]["alpha"],
            settings["learner"].get("lambda"),
        )

    assert method(learner={"alpha": 0.02}) == ("pair", 0.02, 1)
    assert method(question={"depth": 9}, learner={"alpha": 1}) == ("action", 1, 1)
    assert method(learner="td") == method(answer={"output": "identity"}) == ("none", 0.5, None)


def test_only_a_spec_that_names_no_method_gets_todays_default():
    def kinds(**tables):
        groups = Spec({"world": "ring"} | tables).grid.groups
        return {(g.settings["answer"]["kind"], g.settings["learner"]["kind"]) for g in groups}

    todays, first = {("belief", "belief")}, {("linear", "td")}
    assert kinds() == kinds(learner={}, sweep={"question.depth": [1, 2]}) == todays
    assert kinds(answer="belief") == kinds(learner="belief") == todays
    assert kinds(answer=jt.belief_answer(2)) == {("python", "belief")}
    assert kinds(learner={"clip": 1.0}) == kinds(sweep={"learner.alpha": [0.1]}) == first
    assert kinds(sweep={"learner": [{}, {"alpha": 0.1}]}) == first


def test_the_default_is_said_in_a_line_that_pins_it():
    settings = Spec({"world": "ring"}).grid.groups[0].settings
    pinned = tomllib.loads(in_a_line(settings).replace("; ", "\n"))
    assert pinned["answer"]["units"] == [8, 16, 48]
    assert Spec({"world": "ring"} | pinned).grid.groups[0].settings == settings
