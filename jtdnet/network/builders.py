"""The common question networks."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from jtdnet.common import checks
from jtdnet.common.arrays import is_traced
from jtdnet.common.checks import InputError
from jtdnet.network.questions import MAX_NODES, Node, Question, linear_question
from jtdnet.network.space import Space

MAX_CHAIN = 1024


def tree(space: Space, depth: int, *, observations: Sequence[str] | None = None) -> Question:
    """A node for every sequence of actions: `bit|L.R` is the bit after L, then R.

    Args:
        space: The actions and observations, such as `world.space`.
        depth: The length of the longest sequence.
        observations: The names of those to predict; all by default.

    Returns:
        A linear `Question`, with nodes in order of depth, observation, then actions.

    Example:
        >>> jt.tree(jt.ring().space, 2).names
        ('bit|L', 'bit|R', 'bit|L.L', 'bit|L.R', 'bit|R.L', 'bit|R.R')
    """
    depth = checks.whole("depth", depth, maximum=MAX_CHAIN)
    chosen = _observations(space, observations)
    levels = range(1, depth + 1)
    if len(chosen) * sum(len(space.actions) ** level for level in levels) > MAX_NODES:
        raise InputError(f"a tree of depth {depth} is past the limit of {MAX_NODES:,} nodes")
    nodes = [
        sequence_node(observation, actions)
        for level in levels
        for observation in chosen
        for actions in itertools.product(space.actions, repeat=level)
    ]
    return linear_question(space, nodes)


def chain(
    space: Space,
    depth: int,
    *,
    observations: Sequence[str] | None = None,
    actions: Sequence[str] | None = None,
) -> Question:
    """Nodes that predict an observation 1, 2, ... steps ahead. Each one's target is the one before.

    Args:
        space: The actions and observations, such as `world.space`.
        depth: The most steps ahead.
        observations: The names of those to predict; all by default.
        actions: If given, there is a chain for repeating each of these instead: `bit|L`, `bit|L.L`,
            ...

    Returns:
        A linear `Question`.

    Example:
        >>> jt.chain(jt.ring().space, 3).names
        ('bit|+1', 'bit|+2', 'bit|+3')
    """
    steps = range(1, checks.whole("depth", depth, maximum=MAX_CHAIN) + 1)
    chosen = _observations(space, observations)
    if actions is None:
        nodes = [
            Node(f"{name}|+{k}", {f"{name}|+{k - 1}" if k > 1 else name: 1.0})
            for k in steps
            for name in chosen
        ]
    else:
        repeated = _chosen("action", actions, space.actions)
        nodes = [sequence_node(name, (a,) * k) for k in steps for name in chosen for a in repeated]
    return linear_question(space, nodes)


def discounted(space: Space, gamma: Any, *, observations: Sequence[str] | None = None) -> Question:
    """Nodes that predict the discounted mean of an observation's future.

        z[t] = (1 - gamma) o[t+1] + gamma y~[t+1]

    Args:
        space: The actions and observations, such as `world.space`.
        gamma: The discount, between 0 and 1, or a list of several. It may be traced.
        observations: The names of those to predict; all by default.

    Returns:
        A linear `Question`, with nodes in order of discount and then observation.

    Example:
        >>> jt.discounted(jt.ring().space, 0.9).names
        ('bit|discounted',)
        >>> jt.discounted(jt.ring().space, [0.9, 0.99]).names
        ('bit|gamma=0.9', 'bit|gamma=0.99')
    """
    several = isinstance(gamma, list | tuple) or np.ndim(gamma) == 1
    discounts = {}
    for index, each in enumerate(gamma if several else [gamma]):
        if not is_traced(each):
            # By its digits, so that 0.9 in float32 is still called 0.9.
            number = float(str(each)) if several and hasattr(each, "dtype") else each
            each = checks.fraction("gamma", number if several else float(each))
        label = f"gamma[{index}]" if is_traced(each) else f"gamma={each:.15g}"
        if label in discounts:
            raise InputError(f"gamma lists {each} twice")
        discounts[label if several else "discounted"] = each
    checks.whole("the number of discounts", len(discounts))
    nodes = [
        Node(f"{name}|{label}", {name: 1 - each, f"{name}|{label}": each})
        for label, each in discounts.items()
        for name in _observations(space, observations)
    ]
    return linear_question(space, nodes)


def compass_questions(space: Space) -> Question:
    """The 45 questions of the compass world: nine for each colour, such as `red|Leap.L.Leap`.

    Args:
        space: That of `compass()`.

    Returns:
        A `Question` about options, for `option_td`.
    """
    paths = "F", "L", "R", "Wander", "Leap", "L.Leap", "R.Leap", "Leap.L.Leap", "Leap.R.Leap"
    nodes = []
    for path, colour in itertools.product(paths, _observations(space, None)[1:]):
        node = sequence_node(colour, tuple(path.split(".")))
        if node.action in ("Wander", "Leap"):
            node = Node(node.name, node.target, option=str(node.action))
        nodes.append(node)
    return linear_question(space, nodes)


def sequence_node(observation: str, actions: tuple[str, ...]) -> Node:
    steps = [f"({action})" if "." in action else action for action in actions]
    parent = f"{observation}|{'.'.join(steps[1:])}" if len(actions) > 1 else observation
    return Node(f"{observation}|{'.'.join(steps)}", {parent: 1.0}, actions[0])


def _observations(space: Space, given: Sequence[str] | None) -> Sequence[str]:
    if not isinstance(space, Space):
        raise InputError(f"expected a Space, such as world.space, not a {type(space).__name__}")
    return _chosen("observation", given, space.observations)


def _chosen(what: str, given: Sequence[str] | None, known: Sequence[str]) -> Sequence[str]:
    if given is None:
        return known
    return [
        known[checks.position(what, name, known)] for name in checks.distinct(f"{what}s", given)
    ]
