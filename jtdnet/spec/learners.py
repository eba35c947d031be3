"""The settings of each kind of learner."""

import functools
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from pydantic import Field, model_validator

from jtdnet.learners.belief import rule as belief
from jtdnet.learners.belief.copies import SHORTER_ALPHA
from jtdnet.learners.bptt import bptt
from jtdnet.learners.gradient import gtd, tdc
from jtdnet.learners.least_squares import rule as least_squares
from jtdnet.learners.mixture import least_squares_td
from jtdnet.learners.monte_carlo import monte_carlo
from jtdnet.learners.options import option_td
from jtdnet.learners.parts.base import Learner
from jtdnet.learners.td import td
from jtdnet.learners.traces import td_lambda
from jtdnet.spec.fields import Count, Fraction, Kind, StepSize


class RuleSettings(Kind):
    def arguments(self) -> dict[str, Any]:
        """Without the hyperparameters, which go to `step`."""
        return self.model_dump(exclude={"alpha", "beta", "lam", "clip", "decay_steps"})


class OptimizedSettings(RuleSettings):
    alpha: StepSize = 0.5
    optimizer: Literal["sgd", "adam", "rmsprop"] = "sgd"
    clip: Annotated[float, Field(gt=0)] | None = None
    decay_steps: Count | None = None

    def arguments(self) -> dict[str, Any]:
        given = super().arguments()
        return given | {"optimizer": self._transformation(given.get("interval", 1))}

    def _transformation(self, interval: int) -> optax.GradientTransformation | None:
        if (self.optimizer, self.clip, self.decay_steps) == ("sgd", None, None):
            return None
        updates = self.decay_steps and self.decay_steps / interval
        # The numbers are leaves, so that other values share the compiled code.
        methods = (_optax_method(self.optimizer, name) for name in ("init", "update"))
        return optax.GradientTransformation(*(Partial(m, self.clip, updates) for m in methods))


@functools.cache
def _optax_method(optimizer: str, name: str) -> Any:
    def method(clip: Any, updates: Any, *arguments: Any) -> Any:
        def cosine(count: Any) -> Any:
            return (1 + jnp.cos(jnp.pi * jnp.minimum(count / updates, 1))) / 2

        clipping = [] if clip is None else [optax.clip_by_global_norm(clip)]
        chain = optax.chain(
            *clipping, getattr(optax, optimizer)(1.0 if updates is None else cosine)
        )
        return getattr(chain, name)(*arguments)

    return method


class TDSettings(OptimizedSettings):
    lam: Fraction | None = Field(default=None, alias="lambda")

    def build(self, *parts: Any) -> Learner:
        return (td if self.lam is None else td_lambda)(*parts, **self.arguments())


class MonteCarloSettings(OptimizedSettings):
    builder = monte_carlo


class OptionTDSettings(OptimizedSettings):
    builder = option_td
    alpha: StepSize = 0.05
    lam: Fraction = Field(default=0.0, alias="lambda")
    off_policy: bool = False


class BPTTSettings(OptimizedSettings):
    builder = bptt
    alpha: StepSize = 0.005
    optimizer: Literal["sgd", "adam", "rmsprop"] = "adam"
    lam: Fraction = Field(default=0.0, alias="lambda")
    truncation: Count = 8
    interval: Count = 1
    streams: Count = 1


class GTDSettings(OptimizedSettings):
    builder = gtd
    alpha: StepSize = 0.1
    beta: StepSize = 0.1


class TDCSettings(GTDSettings):
    builder = tdc


class BeliefTDSettings(RuleSettings):
    builder = belief.belief_td
    alpha: StepSize = belief.DEFAULT_ALPHA
    memory: Count = belief.DEFAULT_STORE
    long_memory: bool | None = None  # unset, so that the settings of earlier folders stay the same

    @model_validator(mode="before")
    @classmethod
    def _own_alpha(cls, given: dict[str, Any]) -> dict[str, Any]:
        return {"alpha": SHORTER_ALPHA} | given if given.get("long_memory") else given


class LeastSquaresSettings(RuleSettings):
    builder = least_squares_td
    alpha: Fraction = 1.0
    memory: Count = least_squares.DEFAULT_MEMORY
