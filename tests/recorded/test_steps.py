"""Rows become steps: orders, episodes, rewards and gaps."""

import json

import numpy as np
import pytest
from helpers import slow

import jtdnet as jt
from jtdnet.recorded import survey as surveying
from jtdnet.recorded.schema import Data
from jtdnet.recorded.survey import Survey

GYM = {"observations": ["x"], "action": "a", "reward": "r", "terminal": "done"}


def surveyed(tmp_path, text, known=None, carry=None, **data):
    (tmp_path / "log.csv").write_text(text.replace(" ", "\n") + "\n")
    return Survey(tmp_path / "log.csv", Data(**data), known, carry)


def steps(survey, size=3):
    """(row, first, action, observation with None for a gap, terminal) for each."""
    found, batches = [], list(survey.batches(size))
    assert all(len(batch.rows) == size for batch in batches[:-1])
    for e, rows in batches:
        seen = e.observation if e.missing is None else np.where(e.missing, None, e.observation)
        terminal = [None] * len(rows) if e.terminal is None else e.terminal
        found += zip(rows, e.first, e.action, seen.tolist(), terminal, strict=True)
    assert len(found) == survey.steps
    return found


def test_a_gym_log_by_hand(tmp_path):
    text = "x,a,r,done,cut 5,L,1,0,0 6,R,2,1,0 7,R,3,0,1 8,L,4,0,0 9,,,1,0 2,R,5,0,0"
    survey = surveyed(tmp_path, text, **GYM, truncated="cut", order="observation_first")
    assert steps(survey) == [
        (2, True, 0, [5, 0], False),
        (3, False, 0, [6, 1], False),
        (0, False, 1, [None, 2], True),
        (4, True, 0, [7, 0], False),
        (0, False, 1, [None, 3], False),
        (5, True, 0, [8, 0], False),
        (6, False, 0, [9, 4], True),
        (7, True, 0, [2, 0], False),
    ]
    assert (survey.carry["action"], survey.carry["reward"], survey.gaps) == (1, 5, {})
    assert survey.schema.space(survey.data) == jt.Space(["L", "R"], ["x", "r"], real=["x", "r"])


def test_reset_rows_and_flags(tmp_path):
    survey = surveyed(tmp_path, "a,x,r,done ,5,, R,6,1,True NA,7,,False L,8,0,False", **GYM)
    assert steps(survey) == [
        (2, True, 0, [5, 0], False),
        (3, False, 1, [6, 1], True),
        (4, True, 0, [7, 0], False),
        (5, False, 0, [8, 0], False),
    ]
    assert not survey.gaps and next(survey.batches(9)).experience.missing is None


@pytest.mark.parametrize("episode", [["subject", "block"], "block"])
def test_blocks_that_are_numbered_afresh(tmp_path, caplog, episode):
    text = "subject,block,x 1,1,0 1,1,1 1,2,0 1,2,1 2,1,0 2,1,1 2,2,0 2,2,1"
    survey = surveyed(tmp_path, text, observations=["x"], episode=episode)
    assert [step[1] for step in steps(survey)] == [True, False] * 4
    assert ("list them in data.episode" in caplog.text) == (episode == "block")


def test_gaps_hold_the_last_value_and_are_counted(tmp_path):
    text = "a,x,c 2,NA, 2,20.5,red -1,-200.0,na 1,,blue"
    data = {"observations": ["x", "c"], "action": "a", "missing": ["NA", "", -200, -1]}
    survey = surveyed(tmp_path, text, **data)
    ((e, _),) = survey.batches(9)
    assert e.observation.tolist() == [[0, 1, 0], [20.5, 0, 1], [20.5, 0, 1], [20.5, 1, 0]]
    assert e.missing.tolist() == [[1, 1, 1], [0, 0, 0], [1, 1, 1], [1, 0, 0]]
    assert (e.action.tolist(), e.first.tolist()) == ([1, 1, 0, 0], [1, 0, 1, 0])
    assert (survey.gaps, survey.largest) == ({"a": 1, "x": 3, "c": 2}, 20.5)


def test_a_blank_line_in_one_column_is_a_gap_if_so_marked(tmp_path):
    survey = surveyed(tmp_path, "x 2  3 ", observations=["x"], missing=[""])
    assert [step[3] for step in steps(survey)] == [[2], [None], [3]]


@pytest.mark.parametrize(
    ("text", "data", "message"),
    [
        ("x 2 NA", {}, 'row 3, .* list "NA" in data.missing'),
        ("x 2 NA", {"missing": [-200]}, 'row 3, .* list "NA" in data.missing'),
        ("x NA NA", {"missing": ["NA"]}, "every value is missing"),
        ("x,a 2,L 3, 4,L", {"action": "a"}, "row 3, column 'a': the value is missing"),
        ("x,a 2,L 3, 4,L", {"action": "a", "order": "observation_first"}, "row 3, column 'a'"),
        ("x,a,r,done 2,L,,0 2,L,1,0", GYM, "row 2, column 'r': the value is missing"),
        ("x,d 2,0 3,2", {"terminal": "d"}, "row 3, column 'd': '2' is not a flag"),
        ("x,d 2,0 3,", {"terminal": "d", "missing": [""]}, "row 3, .* write 0 or 1"),
        ("x,d 2,0 3,0 4,1 5,0", {"episode": "d"}, "row 5, .* data.terminal"),
        ("x,a 2,-1", {"action": "a", "actions": [1, 2]}, "choose from: 1, 2 .*data.missing"),
    ],
)
@pytest.mark.parametrize("chunk", [1, 2, 100])
def test_refusals(tmp_path, monkeypatch, text, data, message, chunk):
    monkeypatch.setattr(surveying, "ROWS_AT_ONCE", chunk)
    with pytest.raises(jt.InputError, match=message):
        surveyed(tmp_path, text, **{"observations": ["x"]} | data)


def by_a_loop(log, order, rewarded):
    found, before = [], None
    for row, (episode, x, a, r, done, cut) in enumerate(log, 2):
        begins = not before or before[0] != episode or bool(before[4] or before[5])
        if order == "action_first":
            reward = 0 if begins and a is None else r
            found.append((row, begins or a is None, a or 0, [x, reward][: 1 + rewarded], done))
        else:
            pending = before and not before[4] and not before[5] and before[2] is not None
            if begins and pending and rewarded:
                found.append((0, False, before[2], [None, before[3]], False))
            action, reward = (None, 0) if begins else before[2:4]
            final = bool(done and a is None and not (rewarded and r))
            found.append((row, action is None, action or 0, [x, reward][: 1 + rewarded], final))
            if a is not None and (done or (cut and rewarded)):
                found.append((0, False, a, [None, r][: 1 + rewarded], done))
        before = episode, x, a, r, done, cut
    return found


@pytest.mark.parametrize("order", ["action_first", "observation_first"])
@pytest.mark.parametrize("rewarded", [slow(False), True])
def test_random_logs_match_a_loop_however_they_are_cut(tmp_path, monkeypatch, order, rewarded):
    data = GYM | {"order": order, "truncated": "cut", "episode": "e", "missing": ["NA"]}
    data |= {"reward": "r" if rewarded else None, "actions": [0, 1], "real": ["x"]}
    rng = np.random.default_rng(0)

    def value(below):
        return None if rng.random() < 0.2 else int(rng.integers(below))

    def read(rows, *model):
        lines = [",".join(map(str, row)).replace("None", "NA") for row in rows]
        return surveyed(tmp_path, " ".join(["e,x,a,r,done,cut", *lines]), *model, **data)

    def filled(*surveys):
        return np.vstack([e.observation for s in surveys for e, _ in s.batches(4)])

    for cut in range(8, 23):
        monkeypatch.setattr(surveying, "ROWS_AT_ONCE", int(rng.integers(1, 9)))
        episodes = (rng.random(30) < 0.2).cumsum()
        log = [(e, value(9), value(2), value(3), *(rng.random(2) < 0.15)) for e in episodes]
        whole, head = read(log), read(log[:cut])
        assert steps(whole) == by_a_loop(log, order, rewarded)
        start = steps(head)
        tail = read(log[cut:], head.schema, json.loads(json.dumps(head.carry)))
        assert [s[1:] for s in start + steps(tail)] == [s[1:] for s in steps(whole)]
        np.testing.assert_array_equal(filled(head, tail), filled(whole))
        assert tail.carry == whole.carry
