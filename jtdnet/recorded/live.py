"""A fitted model that takes one row at a time."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jtdnet.chunks.streams import DIVERGED
from jtdnet.common import checks, printing
from jtdnet.common.arrays import PyTree, in_precision
from jtdnet.common.checks import InputError
from jtdnet.formats.frames import LiveRows
from jtdnet.formats.output import sole_writer
from jtdnet.learners.parts.base import Learner
from jtdnet.network.space import Experience
from jtdnet.recorded.api import FitSpec, method_for
from jtdnet.recorded.baseline import RunningMean
from jtdnet.recorded.clocks import Pace
from jtdnet.recorded.learning import restored
from jtdnet.recorded.model import FittedModel
from jtdnet.recorded.reading import Reading
from jtdnet.recorded.schema import Data
from jtdnet.recorded.series import BySeries, for_series, shared_parts, with_room
from jtdnet.recorded.steps import LogSteps, Rows, Stepper
from jtdnet.recorded.tracks import Tracks
from jtdnet.running.run import first_state
from jtdnet.spec.fields import validated


@functools.partial(jax.jit, donate_argnums=1)
def _step(learner: Learner, state: PyTree, step: Experience, numbers: Any, learn: Any) -> Any:
    numbers = numbers | {name: jnp.where(learn, numbers[name], 0) for name in learner.step_sizes}
    new, info = learner.step(state, step, numbers)

    def kept(shared: bool, new: Any, old: Any) -> Any:
        """A step size of 0 would still leave the row in sums that a later one learns from."""
        return jnp.where(learn, new, old) if shared else new

    return jax.tree.map(kept, shared_parts(state), new, state), info.prediction


class LiveModel:
    """What `load` returns.

    Attributes:
        nodes: The names of the predictions.
    """

    def __init__(self, model: FittedModel) -> None:
        self._model, settings = model, validated(FitSpec, model.settings)
        self._data = data = validated(Data, settings.data or {})
        self._float64, self._source = settings.dtype == "float64", LiveRows(data.columns)
        self._go_on_from(model.carry or {})
        with jax.enable_x64(self._float64):
            method = method_for(settings, model.schema.space(data))
            self._rule, self.nodes = method.learner, method.learner.question.names
            self._numbers = jax.device_put(
                {k: np.array(v, float) for k, v in method.hyperparameters.items()}
            )
            self._means = RunningMean(self._rule.question, model, data, chunk=1)
            self._learner, state = restored(self._rule, model, len(model.schema.series))
            self._learner, self._state = jax.device_put((self._learner, state))

    def __repr__(self) -> str:
        rows = printing.counted(self._model.rows, "row")
        return printing.lines(f"Model fitted to {rows}", printing.named("node", self.nodes))

    def step(self, row: Mapping[str, Any], learn: bool = False) -> dict[str, float]:
        """The predictions once this row's cells are seen. With `learn`, it learns from them."""
        rows = self._reading.rows(self._source.chunk(row))
        with jax.enable_x64(self._float64):
            if (found := self._steps(rows)) is not None:
                experience, numbers = found
                y = self._through(experience, learn)[int(numbers.argmax())]
                if learn:  # while XLA works
                    self._means.follow(experience)
                    self._model.rows += 1
                self._latest[self._series(rows)] = np.asarray(y)
        y = self._latest[self._series(rows)]
        if not np.abs(y).max() < DIVERGED * max(r.largest for r in self._reading.readers.values()):
            raise InputError(
                "the predictions diverged; load the model again, and step without learning"
            )
        return dict(zip(self.nodes, y.tolist(), strict=True))

    def reset(self) -> None:
        """The next row of each series starts an episode."""
        self._go_on_from({"pace": self._carry().get("pace")}, self._reading.series)

    def save(self, folder: str | Path) -> None:
        """Stores the model as `fit` does, for `load`, `predict` and resuming."""
        model = self._model
        model.schema = dataclasses.replace(model.schema, series=list(self._reading.series))
        model.carry = self._carry()
        model.store("learner", jax.tree.map(np.array, self._state))
        self._means.store(model)
        with sole_writer(Path(folder)):
            model.save(Path(folder))

    def _go_on_from(self, carry: dict[str, Any], series: dict[str, int] | None = None) -> None:
        data, schema = self._data, self._model.schema
        self._reading, self._latest = Reading(self._source, data, schema, carry), dict[int, Any]()
        self._reading.series = series or self._reading.series
        self._stepper = Stepper(data, schema, carry)
        self._tracks = Tracks(data, schema, carry, Pace(**carry.get("pace") or {}))

    def _carry(self) -> dict[str, Any]:
        episodes = self._reading.episodes
        own = self._tracks.carry if self._data.arranged else self._stepper.carry
        return {"episode": episodes.label, "ended": episodes.ended} | own

    def _series(self, rows: Rows) -> int:
        return int(rows.series[0]) if self._data.series else 0

    def _steps(self, rows: Rows) -> LogSteps | None:
        """None for an exact repeat of the last row."""
        if not self._data.arranged:
            return self._stepper.steps(rows)
        count = len(self._reading.series)
        if isinstance(self._learner, BySeries) and count > self._learner.places:
            self._learner = jax.device_put(in_precision(for_series(self._rule, count)))
            fresh = first_state(self._learner, self._model.settings["seed"])
            self._state = jax.device_put(with_room(self._state, fresh))
        if math.isnan(rows.time[0, 0] + rows.time[0, 1]):  # this date settles the order
            rows.time[0, :2] = np.nanmax(rows.time[0, :2])
        steps = self._tracks.steps(self._tracks.on_one_clock(rows))
        self._tracks.repeated.clear()
        return steps

    def _through(self, experience: Experience, learn: bool) -> list[Any]:
        (leaves, structure), found = jax.tree.flatten(experience), []
        for at in range(len(experience.action)):
            step = jax.tree.unflatten(structure, [leaf[at, ...] for leaf in leaves])
            self._state, y = _step(self._learner, self._state, step, self._numbers, bool(learn))
            found.append(y)
        return found


def load(folder: str | Path) -> LiveModel:
    """A fitted model, to take further rows one at a time from where the fit stopped.

    Args:
        folder: What `fit` or a model's `save` wrote, in any release.

    Returns:
        A model. `step(row, learn=False)` takes a dict of one row's cells, and returns a dict of
        predictions by node. `reset()` starts an episode, and `save(folder)` stores the model.
    """
    model = FittedModel.load(Path(folder))
    with checks.prefixed(f"{folder}: "):
        return LiveModel(model)
