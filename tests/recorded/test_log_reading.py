"""Logs as people save them."""

import numpy as np
import pytest

import jtdnet as jt
from jtdnet.recorded.schema import Data
from jtdnet.recorded.survey import Survey

CLEAN = """move,bit,level,colour,trial
été,1,0.25,red,1
go,0,-1.5,blue,1
go,1,3,red,2
"""
COLUMNS = {"action": "move", "observations": ["bit", "level", "colour"], "episode": "trial"}


def read(tmp_path, content, **settings):
    path, data = tmp_path / "log.csv", Data(**COLUMNS | settings)
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    survey = Survey(path, data)
    experience, _ = next(survey.batches(100))
    return survey.schema.space(data), experience


NOTED = CLEAN.replace("\n", ",x\n")
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(e)
            for e in ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-32", "cp1252")
        ),
        SEMICOLONS,
        "sep=;\n" + SEMICOLONS,
        CLEAN.replace(",", "\t"),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        "Robot log, day 3\nmove,by hand\n\n" + CLEAN,
        CLEAN.replace(",", " ,  "),
        CLEAN.replace("move,bit", "MOVE,Bit"),
        CLEAN.replace("é,1", "é,TRUE").replace("go,0", "go,FALSE").replace("go,1", "go,1.0"),
        "".join(f'x,{line},"a,\nb"\n' for line in CLEAN.splitlines()),
        CLEAN.replace("\n", ",,\n"),
        NOTED.replace("trial,x", "trial,"),
        CLEAN.replace(",1\n", ",3.1\n").replace(",2\n", ",3.10\n"),
        CLEAN.replace("0.25", '"0,25"').replace("-1.5", '"\N{MINUS SIGN}1,5"'),
        CLEAN.replace("é", "e\N{COMBINING ACUTE ACCENT}").rstrip(),
    ],
)
def test_the_same_log_saved_another_way(tmp_path, content):
    space, experience = read(tmp_path, content)
    colours = ["colour=blue", "colour=red"]
    assert space == jt.Space(["go", "été"], ["bit", "level", *colours], [colours], ["level"])
    assert experience.action.tolist() == [1, 0, 0]
    assert experience.observation.tolist() == [[1, 0.25, 0, 1], [0, -1.5, 1, 0], [1, 3, 0, 1]]
    assert experience.first.tolist() == [True, False, True]


def test_numbers_as_actions_and_categories(tmp_path):
    text = "move,level\n10,2\n2.0,3\n2,2\n"
    space, experience = read(
        tmp_path, text, observations=["level"], episode=None, categories=["level"]
    )
    assert (space.actions, space.observations) == (("2", "10"), ("level=2", "level=3"))
    assert experience.action.tolist() == [1, 0, 0]


def test_settings_resolve_what_is_ambiguous(tmp_path):
    text = SEMICOLONS.replace("0,25", "1,250").replace("-1,5", "2")
    np.testing.assert_equal(read(tmp_path, text, decimal=",")[1].observation[0, 1], 1.25)
    russian = CLEAN.replace("été", "да").encode("cp1251")
    assert read(tmp_path, russian, encoding="cp1251")[0].actions == ("go", "да")
    assert read(tmp_path, CLEAN.replace("été", "NA"), actions=["go", "NA"])[0].actions == (
        "go",
        "NA",
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CLEAN.replace("-1.5", ""), "row 3, column 'level': the value is missing"),
        (CLEAN.replace("blue", "#REF!"), "row 3, column 'colour': the value is missing"),
        (
            "Title\n\n" + CLEAN.replace("go,0", "N/A,0"),
            "row 5, column 'move': the value is missing",
        ),
        (CLEAN.replace(",red,2", ""), "row 4, column 'colour': the value is missing"),
        (CLEAN.replace("blue,1", "blue,"), "row 3, column 'trial': the value is missing"),
        (CLEAN.replace("go,0", "go,O"), "row 3, column 'bit': 'O' is text, but row 2 has '1'"),
        (CLEAN.replace("0.25", "25%"), "row 2, column 'level': '25%' is not a plain"),
        (CLEAN.replace("0.25", "inf"), "row 2, column 'level': 'inf' is not a plain"),
        (CLEAN.replace("0.25", "0,25"), "row 2: 6 cells, but the header has 5"),
        (CLEAN.replace("go,1", "Go,1"), "row 4, column 'move': 'Go' differs from 'go'"),
        (
            SEMICOLONS.replace("0,25", "1,250").replace("-1,5", "2"),
            "row 2, .* decimals or thousands",
        ),
        (SEMICOLONS.replace("0,25", "1.250"), "row 2, .* the file's decimal mark is ','"),
        (CLEAN + "go,1,3,red,1\n", "row 5, column 'trial': episode '1' comes back"),
        (CLEAN.replace("go,1", "go.,1"), "row 4, column 'move': 'go.' differs from 'go'"),
        (CLEAN.encode().replace(b"blue", b"bl\xfce"), "line 3: a byte that is not UTF-8"),
        (NOTED.replace("1,x", '1,"'), "row 2: a quote here takes in the rows below"),
        (NOTED.replace("blue,1,x", "blue,1"), "row 3: 5 cells, but the header has 6"),
        (CLEAN.replace("été", '"1,000"').replace("go", "1"), "'1' differs from '1.000'"),
        (CLEAN.replace("blue,1", "blue,7"), "every row starts a new episode"),
        (CLEAN + CLEAN, "row 5: the header again"),
        (CLEAN.replace("blue,1", 'blue,"1'), "row 3: a quote is never closed"),
        (CLEAN.replace("level", "levle"), "row 1: unknown column 'level'; did you mean 'levle'"),
        (CLEAN.replace("trial", "trial,bit"), "row 1, column 'bit': this name heads several"),
        (CLEAN.splitlines()[0], "no rows below its header"),
        ("\n\n", "is empty"),
        ("PK\3\4\0\0\1\2\3\4\5", "not a text file"),
    ],
)
def test_what_cannot_be_read_names_its_place(tmp_path, text, message):
    with pytest.raises(jt.InputError, match=message):
        read(tmp_path, text)
