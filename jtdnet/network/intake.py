"""Checking experience against its space, and casting it to the dtypes that learners use."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from jtdnet.common import checks
from jtdnet.common.arrays import is_traced
from jtdnet.common.checks import InputError
from jtdnet.network.space import Experience, Space


def checked_experience(
    space: Space, given: Experience, lead: tuple[int, ...], ended: Any = False, xp: Any = jnp
) -> Experience:
    """Recorded experience, after `checked_step` and a check of each value against the space.

    What follows a true end is marked as `first`. `ended` says whether one came just before.
    With NumPy as `xp`, nothing is compiled.
    """
    if space.states and given.state is None:
        raise InputError("this space shows the state, so the experience needs its `state` field")
    checked = checked_step(space, given if space.states else given._replace(state=None), lead, xp)
    if not is_traced((given.observation, given.missing)):
        seen = True if given.missing is None else ~np.asarray(given.missing, bool)
        _check_values(space, np.asarray(given.observation, float), seen)
    if given.start is not None and not is_traced(given.start):
        starts = np.asarray(given.start, float)
        _check_values(space, starts[~np.isnan(starts).all(-1)])
    if given.first is given.terminal is given.start is None and (
        is_traced(ended) or not np.any(ended)
    ):
        return checked
    never = xp.zeros(lead, bool)
    ends = never if checked.terminal is None else checked.terminal
    after = xp.concatenate([never[:1] | xp.asarray(ended), ends[:-1]])
    return checked._replace(first=after if checked.first is None else after | checked.first)


def checked_step(
    space: Space, given: Experience, lead: tuple[int, ...], xp: Any = jnp
) -> Experience:
    """`given` in the dtypes that learners use, after checking its shapes against `lead`."""
    if not isinstance(given, Experience):
        raise InputError(f"expected an Experience, not a {type(given).__name__}")
    checks.shaped("actions", given.action, lead)
    checks.shaped("observations", given.observation, (*lead, len(space.observations)))

    def indices(what: str, values: Any, count: int) -> Array:
        checks.shaped(what, values, lead)
        traced = is_traced(values)
        array = values if traced else np.asarray(values)
        if array.dtype.kind not in "iub":
            raise InputError(f"{what} must be integer indices, not {array.dtype}")
        if not traced and count and array.size and not 0 <= array.min() <= array.max() < count:
            bad = array.min() if array.min() < 0 else array.max()
            raise InputError(f"{what} must lie between 0 and {count - 1}, but one is {bad}")
        return xp.asarray(array, jnp.int32)

    dtypes: dict[str, Any] = {
        "first": bool,
        "option": jnp.int32,
        "probability": float,
        "terminal": bool,
    }
    extras = {name: dtype for name, dtype in dtypes.items() if getattr(given, name) is not None}
    for name in extras:
        checks.shaped(name, getattr(given, name), lead)
    for name in "start", "previous":
        if getattr(given, name) is not None:
            checks.shaped(name, getattr(given, name), np.shape(given.observation))
            extras[name] = float
    if not is_traced(given):
        _check_marks(space, given)
    observation, missing = xp.asarray(given.observation, float), None
    if given.missing is not None:
        checks.shaped("missing", given.missing, observation.shape)
        missing, worthless = xp.asarray(given.missing, bool), ~xp.isfinite(observation)
        if given.terminal is not None:
            worthless |= xp.asarray(given.terminal, bool)[..., None]
        observation = xp.where(missing & worthless, 0, observation)
    return Experience(
        indices("actions", given.action, len(space.actions)),
        observation,
        None if given.state is None else indices("states", given.state, space.states),
        missing=missing,
        **{name: xp.asarray(getattr(given, name), dtype) for name, dtype in extras.items()},
    )


def _check_marks(space: Space, given: Experience) -> None:
    """Refuses what a cast would turn into something else, and chances that are none."""
    for name in "first", "terminal", "missing":
        flags = np.asarray(False if getattr(given, name) is None else getattr(given, name))
        if flags.dtype != bool and (odd := flags[(flags != 0) & (flags != 1)]).size:
            raise InputError(f"{name} must be true or false, but one value is {odd[0]}")
    if given.option is not None and space.options:
        options = np.asarray(given.option)
        if (odd := options[~np.isin(options, range(-1, len(space.options)))]).size:
            most = len(space.options) - 1
            raise InputError(f"option must be an index from -1 to {most}, but one is {odd[0]}")
    if given.probability is not None:
        chances = np.asarray(given.probability, float)
        used = np.ones(chances.shape, bool) if given.first is None else np.logical_not(given.first)
        if given.start is not None:
            used |= ~np.isnan(given.start)[..., 0]
        if (odd := chances[used & ~((chances > 0) & (chances <= 1 + checks.SUM_TOLERANCE))]).size:
            raise InputError(
                f"probability is the chance that an action had, above 0 and at most 1, "
                f"but one is {odd[0]:g}"
            )


def _check_values(space: Space, observations: np.ndarray, seen: Any = True) -> None:
    seen = np.broadcast_to(seen, observations.shape)
    observations = np.where(seen, observations, 0)
    for name, values in zip(space.observations, np.moveaxis(observations, -1, 0), strict=True):
        if not np.isfinite(values).all():
            raise InputError(f"observation {name!r} must be finite, or marked as `missing`")
        if name not in space.real and len(odd := values[(values != 0) & (values != 1)]):
            raise InputError(
                f"observation {name!r} is a bit, but one value is {odd[0]:g}; "
                "if it is a real number, list it in Space(real=...)"
            )
    for names, group in zip(space.one_hot, space.groups, strict=True):
        if (observations[..., group].sum(-1) != seen[..., group].any(-1)).any():
            raise InputError(f"exactly one of {', '.join(names)} must be 1 at every step")
