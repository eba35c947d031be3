"""The method of a spec that names none. docs/methods.md has the results behind it.

A spec with no key in `[answer]` or `[learner]` gets today's method. One with any such key gets
that of release 0.1, which its keys adjust. A folder or model keeps the default that made it.
"""

from collections.abc import Callable, Mapping
from typing import Any

from jtdnet.formats.toml import toml_pairs
from jtdnet.learners.least_squares.rule import fits
from jtdnet.network.answers import gvf_features
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question
from jtdnet.network.space import Space

MOST_GATED_WEIGHTS = 2**22  # past this, a coarser gate is chosen
GVF_STEP = 0.02  # shared among the features that are lit, so that many cannot overshoot
FIRST_LEARNERS = ("td", "option_td")
Tables = tuple[dict[str, Any], dict[str, Any]]
Default = Callable[[Question], Tables]


def default_that_made(settings: Mapping[str, Any]) -> Default:
    """The default under which a folder or model with these stored settings goes on."""
    if settings.get("learner", {}).get("kind") in FIRST_LEARNERS:
        return first_method
    answer = settings.get("answer", {})
    plain_filter = answer.get("kind") == "filter" and not answer.get("robust")
    return second_method if plain_filter else todays_method


def todays_method(question: Question) -> Tables:
    """The `answer` and `learner` tables."""
    answer, learner = second_method(question)
    if answer.get("kind") == "filter" and question.space.real:
        answer["robust"] = True
    return answer, learner


def method_for_series(question: Question) -> Tables:
    """Series of any sizes can share the weights of a scaled network."""
    answer, learner = todays_method(question)
    return answer | {"scaled": True} if answer.get("robust") else answer, learner


def second_method(question: Question) -> Tables:
    """The tables from before the filter network was robust."""
    space = question.space
    if space.states or isinstance(question, OptionQuestion | GVFQuestion):
        return first_method(question)
    if space.rewards and not space.continuous:
        return {"kind": "belief"}, {"kind": "belief", "long_memory": True}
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
    if isinstance(question, GVFQuestion):
        return {}, {"kind": kind, "alpha": GVF_STEP / (1 + len(space.singles) + len(space.groups))}
    one_set = nodes * (1 + space.states + 2 * len(space.actions) * len(space.observations) + nodes)
    sets = {"pair": space.pair_count("gate"), "action": len(space.actions)}
    fitting = (name for name, count in sets.items() if count * one_set <= MOST_GATED_WEIGHTS)
    gate = next(fitting, "none")
    traces = {"lambda": 1.0} if isinstance(question, LinearQuestion) else {}
    features = ["bias", "pair", "predictions", *shown]
    answer = {"features": features, "gate": gate, "loss": "cross_entropy"}
    return answer, {"kind": kind, "alpha": 0.02, **traces}


def for_values(answer: dict[str, Any], space: Space) -> dict[str, Any]:
    """An answer table whose defaults suit values of any size."""
    if (kind := answer.get("kind", "linear")) == "linear":
        return {"features": gvf_features(space), "output": "identity"} | answer
    return {"output": "identity"} | answer if kind == "gru" else answer


def in_a_line(settings: dict[str, Any]) -> str:
    """A method's settings, as a spec would pin them."""
    names = [name for name in ("agent", "answer", "learner") if name in settings]
    return "; ".join(toml_pairs({name: settings[name] for name in names}))
