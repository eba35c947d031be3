"""The method of a spec that names neither an answer network nor a kind of learner."""

from typing import Any

from jtdnet.network.questions import LinearQuestion, OptionQuestion, Question

MOST_WEIGHTS = 2**22


def default_method(question: Question) -> tuple[dict[str, Any], dict[str, Any]]:
    """The `answer` and `learner` tables. docs/methods.md has the results behind them."""
    space, nodes = question.space, len(question)
    learner: dict[str, Any] = {
        "kind": "option_td" if isinstance(question, OptionQuestion) else "td"
    }
    shown = ["state"] if space.states else []
    if space.real:
        # Real numbers come at any scale: Adam's steps ignore it, and feedback could blow it up.
        answer = {"features": ["bias", "action", "observation", *shown], "output": "identity"}
        return answer, learner | {"optimizer": "adam", "alpha": 0.001}
    one_set = nodes * (1 + space.states + 2 * len(space.actions) * len(space.observations) + nodes)
    sets = {"pair": space.pair_count("gate"), "action": len(space.actions)}
    gate = next((name for name, count in sets.items() if count * one_set <= MOST_WEIGHTS), "none")
    traces = {"lambda": 1.0} if isinstance(question, LinearQuestion) else {}
    features = ["bias", "pair", "predictions", *shown]
    return {"features": features, "gate": gate, "loss": "cross_entropy"}, learner | {
        "alpha": 0.02
    } | traces
