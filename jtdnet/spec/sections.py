"""Building a world or a learner from a spec's tables, which may hold the user's own objects."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NamedTuple

from jtdnet.agents.base import Agent, reward_place
from jtdnet.agents.values import ActionValues, action_values
from jtdnet.common import checks
from jtdnet.common.checks import InputError
from jtdnet.learners.belief.copies import DOUBLING_UNITS
from jtdnet.learners.parts.base import Learner, checked_hyperparameters
from jtdnet.network.answers import Answer
from jtdnet.network.belief import BeliefAnswer
from jtdnet.network.cells import Cell
from jtdnet.network.filters import FilterAnswer
from jtdnet.network.gvfs import GVFQuestion
from jtdnet.network.questions import Question
from jtdnet.network.space import Space
from jtdnet.spec import agents, fingerprints
from jtdnet.spec.defaults import Default, first_method, for_values, todays_method
from jtdnet.spec.fields import validated
from jtdnet.spec.kinds import KINDS
from jtdnet.worlds.base import World, with_options
from jtdnet.worlds.policies import is_function
from jtdnet.worlds.truth import check_same_space

TYPES: dict[str, Any] = {
    "world": World,
    "question": Question,
    "answer": Answer | Cell | BeliefAnswer | FilterAnswer,
    "learner": Learner,
    "agent": Agent,
}
# Kinds of answer and of learner that go only with each other, so that naming one implies the other.
PAIRED = ("belief", BeliefAnswer, "belief"), ("filter", FilterAnswer, "least_squares")


class Method(NamedTuple):
    learner: Learner
    hyperparameters: dict[str, float]
    settings: dict[str, Any]


def argument_name(key: str) -> str:
    """`lambda` in a spec is `lam` in Python."""
    return "lam" if key == "lambda" else key


def as_table(section: str, given: Any) -> dict[str, Any]:
    """A bare kind, object or function stands for a table with that `kind`."""
    if isinstance(given, Mapping):
        return dict(given)
    if isinstance(given, str | TYPES[section]) or callable(given):
        return {"kind": given}
    raise InputError(f"{section} must be a table of settings, not {given!r:.60}")


def is_hyperparameter(name: str, learner_table: Mapping[str, Any]) -> bool:
    """Whether a learner's setting goes to `step`, and so can differ between the runs of a block."""
    kind = learner_table.get("kind")
    if callable(kind):
        return name != "kind" and name not in inspect.signature(kind).parameters
    return name != "kind" if isinstance(kind, Learner) else name in ("alpha", "beta", "lambda")


def build_world(given: Any, folder: Path) -> tuple[World, dict[str, Any]]:
    table = as_table("world", given)
    if "kind" not in table:
        raise InputError(f"world.kind is missing; choose from: {', '.join(KINDS['world'])}")
    if isinstance(table["kind"], str) and isinstance(table.get("path"), str | Path):
        table["path"] = str(folder / Path(table["path"]).expanduser())
    policy = table.pop("policy") if _has_own_policy(table) else None
    world, settings = _build("world", table)
    if policy is not None:
        world, settings["policy"] = with_options(world, world.space.options, policy), "python"
    if not isinstance(table["kind"], str):
        settings["code"] = fingerprints.of_world(world)
    return world, settings


def _has_own_policy(table: Mapping[str, Any]) -> bool:
    """A function beside a named kind. A function that makes a world is given its own arguments."""
    return isinstance(table["kind"], str) and callable(table.get("policy"))


def names_no_method(tables: Mapping[str, Any]) -> bool:
    return not any(as_table(section, tables.get(section, {})) for section in ("answer", "learner"))


def build_method(
    tables: Mapping[str, Any],
    space: Space,
    default: Default = todays_method,
    world: World | None = None,
) -> Method:
    """The learner that the `question`, `answer` and `learner` tables describe.

    Tables that name no method get the `default`.
    The user's own objects need the `world`.
    """
    kinds = [as_table(s, tables.get(s, {})).get("kind", "") for s in TYPES if s != "world"]
    if "agent" in tables:
        assert world is not None
        tables = _with_agents_defaults(tables, world)
    table = as_table("learner", tables.get("learner", {}))
    settings: dict[str, Any] = {}
    parts, numbers = [], {}
    if isinstance(table.get("kind"), Learner):
        for section in {"question", "answer"} & set(tables):
            raise InputError(f"{section} would be ignored: your learner object has its own")
    else:
        if isinstance(question := tables.get("question", {}), ActionValues) and "agent" in tables:
            settings["question"] = {"kind": "action_values"}
        else:
            question, settings["question"] = _build(
                "question", as_table("question", question), space
            )
        answer_table = as_table("answer", tables.get("answer", {}))
        if not answer_table and "kind" not in table:
            answer_table, learner_defaults = (first_method if table else default)(question)
            table = learner_defaults | table
        for answer_kind, made, learner_kind in PAIRED:
            if table.get("kind") == learner_kind:
                answer_table.setdefault("kind", answer_kind)
            if isinstance(given := answer_table.get("kind"), made) or given == answer_kind:
                table.setdefault("kind", learner_kind)
        if table.get("long_memory") and answer_table.get("kind") == "belief":
            answer_table.setdefault("units", list(DOUBLING_UNITS))
        if isinstance(question, GVFQuestion | ActionValues):
            answer_table = for_values(answer_table, space)
        answer, settings["answer"] = _build("answer", answer_table)
        parts = [question, answer]

    if not isinstance(table.get("kind", ""), str):
        numbers = {name: table.pop(name) for name in list(table) if is_hyperparameter(name, table)}
    learner, settings["learner"] = _build("learner", table, *parts)
    settings["learner"] |= numbers
    check_same_space(space, learner.question.space)
    if "agent" in tables:
        learner, settings["agent"] = _build("agent", tables["agent"], learner)
    elif isinstance(learner, Agent):
        settings["agent"] = {"kind": "python"}
    numbers = {n: v for n, v in settings["learner"].items() if is_hyperparameter(n, table)}
    if {"lam", "lambda"} <= set(numbers):
        raise InputError("learner.lam and learner.lambda are one setting; keep one")
    values = checked_hyperparameters(learner, {argument_name(n): v for n, v in numbers.items()})

    if world and (is_function(world.policy) or not all(isinstance(kind, str) for kind in kinds)):
        given = set(map(argument_name, numbers))
        settings["learner"] |= {name: value for name, value in values.items() if name not in given}
        settings["learner"]["code"] = fingerprints.of_learner(learner, world)
    return Method(learner, values, settings)


def _with_agents_defaults(tables: Mapping[str, Any], world: World) -> dict[str, Any]:
    reward_place(world.space)
    given = dict(tables)
    agent, answer, learner = (as_table(s, given.get(s, {})) for s in ("agent", "answer", "learner"))
    if isinstance(agent.get("kind"), Agent):  # it is a learner too
        if learner.setdefault("kind", agent["kind"]) is not agent["kind"] or len(agent) > 1:
            raise InputError("settings would be ignored: your agent object is already built")
        del given["agent"]
        return given | {"learner": learner}
    kind = agent.setdefault("kind", agents.default_kind(world, answer, learner))
    given["agent"] = agent
    if isinstance(learner.get("kind"), Learner) or kind not in KINDS["agent"]:
        return given
    if kind == "planning":
        learner = {"kind": "belief", "long_memory": True} | learner
        return {"question": {"depth": 1}} | given | {"answer": answer, "learner": learner}
    if "question" in tables:
        raise InputError("question would be ignored: this agent learns action values")
    if not answer and "kind" not in learner:
        answer, defaults = agents.default_for_values(world)
        learner = defaults | learner
    elif answer.get("kind") == "gru":
        learner.setdefault("kind", "bptt")
    numbers = {name: value for name, value in agent.items() if name != "kind"}
    discount = validated(agents.QLearning, numbers, "agent.").discount
    question = action_values(world.space, discount)
    return given | {"question": question, "answer": answer, "learner": learner}


def _build(section: str, table: Mapping[str, Any], *arguments: Any) -> tuple[Any, dict[str, Any]]:
    """The object, and its every setting, defaults included, as plain data."""
    kinds, settings = KINDS[section], dict(table)
    kind = settings.pop("kind", next(iter(kinds)))
    if isinstance(kind, str):
        checks.position(f"{section}.kind", kind, list(kinds))
        model = validated(kinds[kind], settings, f"{section}.")
        with checks.prefixed(f"[{section}] "):
            return model.build(*arguments), {"kind": kind, **model.described()}
    if callable(kind):
        try:
            inspect.signature(kind).bind(*arguments, **settings)
        except TypeError as error:
            raise InputError(f"[{section}] cannot call your function: {error}") from None
        thing = kind(*arguments, **settings)
    else:
        thing = kind
        for name in settings:
            raise InputError(f"{section}.{name} would be ignored: the object is already built")
    if not isinstance(thing, TYPES[section]):
        raise InputError(f"{section}.kind must name or make a {section}, not {thing!r:.60}")
    return thing, {"kind": "python", **settings}
