"""The method of a spec that names none. docs/methods.md has the results behind it.

A spec with no key in `[answer]` or `[learner]` gets today's method. One with any such key gets
that of release 0.1, which its keys adjust; so does a folder or model that was made with it.
"""

from typing import Any

from jtdnet.formats.toml import toml_pairs
from jtdnet.learners.least_squares.rule import fits
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question

MOST_GATED_WEIGHTS = 2**22  # past this, a coarser gate is chosen
FIRST_LEARNERS = ("td", "option_td")
Tables = tuple[dict[str, Any], dict[str, Any]]


def todays_method(question: Question) -> Tables:
    """The `answer` and `learner` tables."""
    space = question.space
    if space.states or isinstance(question, OptionQuestion):
        return first_method(question)
    # One hidden state cannot hold many separate bits, as a regression on them can.
    several = len(space.singles) + len(space.groups) > 1
    if (space.real or several) and isinstance(question, LinearQuestion) and fits(question):
        return {"kind": "filter"}, {"kind": "least_squares"}
    return first_method(question) if space.real else ({"kind": "belief"}, {"kind": "belief"})


def first_method(question: Question) -> Tables:
    """The tables of release 0.1, which must never change."""
    space, nodes = question.space, len(question)
    kind = "option_td" if isinstance(question, OptionQuestion) else "td"
    shown = ["state"] if space.states else []
    if space.real:
        # Real numbers come at any scale: Adam's steps ignore it, and feedback could blow it up.
        answer = {"features": ["bias", "action", "observation", *shown], "output": "identity"}
        return answer, {"kind": kind, "optimizer": "adam", "alpha": 0.001}
    one_set = nodes * (1 + space.states + 2 * len(space.actions) * len(space.observations) + nodes)
    sets = {"pair": space.pair_count("gate"), "action": len(space.actions)}
    fitting = (name for name, count in sets.items() if count * one_set <= MOST_GATED_WEIGHTS)
    gate = next(fitting, "none")
    traces = {"lambda": 1.0} if isinstance(question, LinearQuestion) else {}
    features = ["bias", "pair", "predictions", *shown]
    answer = {"features": features, "gate": gate, "loss": "cross_entropy"}
    return answer, {"kind": kind, "alpha": 0.02, **traces}


def in_a_line(settings: dict[str, Any]) -> str:
    """A method's settings, as a spec would pin them."""
    return "; ".join(toml_pairs({name: settings[name] for name in ("answer", "learner")}))
