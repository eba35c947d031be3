"""The settings of each kind of learner."""

import functools
from typing import Annotated, Any, Literal

import jax.numpy as jnp
import optax
from jax.tree_util import Partial
from pydantic import Field

from jtdnet.learners.belief import rule as belief
from jtdnet.learners.bptt import bptt
from jtdnet.learners.gradient import gtd, tdc
from jtdnet.learners.least_squares import rule as least_squares
from jtdnet.learners.monte_carlo import monte_carlo
from jtdnet.learners.options import option_td
from jtdnet.learners.parts.base import Learner
from jtdnet.learners.td import td
from jtdnet.learners.traces import td_lambda
from jtdnet.network.answers import Answer
from jtdnet.network.belief import BeliefAnswer
from jtdnet.network.filters import FilterAnswer
from jtdnet.network.questions import Question
from jtdnet.spec.fields import Count, Fraction, Settings, StepSize


class LearnerSettings(Settings):
    alpha: StepSize = 0.5
    optimizer: Literal["sgd", "adam", "rmsprop"] = "sgd"
    clip: Annotated[float, Field(gt=0)] | None = None
    decay_steps: Count | None = None

    def transformation(self, interval: int = 1) -> optax.GradientTransformation | None:
        if (self.optimizer, self.clip, self.decay_steps) == ("sgd", None, None):
            return None
        updates = self.decay_steps and self.decay_steps / interval
        # The numbers are leaves, so that other values share the compiled code.
        methods = (_method(self.optimizer, name) for name in ("init", "update"))
        return optax.GradientTransformation(*(Partial(m, self.clip, updates) for m in methods))


@functools.cache
def _method(optimizer: str, name: str) -> Any:
    def method(clip: Any, updates: Any, *arguments: Any) -> Any:
        def cosine(count: Any) -> Any:
            return (1 + jnp.cos(jnp.pi * jnp.minimum(count / updates, 1))) / 2

        clipping = [] if clip is None else [optax.clip_by_global_norm(clip)]
        chain = optax.chain(
            *clipping, getattr(optax, optimizer)(1.0 if updates is None else cosine)
        )
        return getattr(chain, name)(*arguments)

    return method


class TD(LearnerSettings):
    lam: Fraction | None = Field(default=None, alias="lambda")

    def build(self, question: Question, answer: Answer) -> Learner:
        rule = td if self.lam is None else td_lambda
        return rule(question, answer, optimizer=self.transformation())


class MonteCarlo(LearnerSettings):
    def build(self, question: Question, answer: Answer) -> Learner:
        return monte_carlo(question, answer, optimizer=self.transformation())


class OptionTD(LearnerSettings):
    alpha: StepSize = 0.05
    lam: Fraction = Field(default=0.0, alias="lambda")
    off_policy: bool = False

    def build(self, question: Question, answer: Answer) -> Learner:
        optimizer = self.transformation()
        return option_td(question, answer, off_policy=self.off_policy, optimizer=optimizer)


class BPTT(LearnerSettings):
    alpha: StepSize = 0.005
    optimizer: Literal["sgd", "adam", "rmsprop"] = "adam"
    lam: Fraction = Field(default=0.0, alias="lambda")
    truncation: Count = 8
    interval: Count = 1
    streams: Count = 1

    def build(self, question: Question, answer: Answer) -> Learner:
        sizes = {"truncation": self.truncation, "interval": self.interval, "streams": self.streams}
        return bptt(question, answer, **sizes, optimizer=self.transformation(self.interval))


class GTD(LearnerSettings):
    alpha: StepSize = 0.1
    beta: StepSize = 0.1

    def build(self, question: Question, answer: Answer) -> Learner:
        return gtd(question, answer, optimizer=self.transformation())


class TDC(GTD):
    def build(self, question: Question, answer: Answer) -> Learner:
        return tdc(question, answer, optimizer=self.transformation())


class Belief(Settings):
    alpha: StepSize = belief.DEFAULT_ALPHA
    memory: Count = belief.DEFAULT_MEMORY

    def build(self, question: Question, answer: BeliefAnswer) -> Learner:
        return belief.belief_td(question, answer, memory=self.memory)


class LeastSquares(Settings):
    alpha: Fraction = 1.0
    memory: Count = least_squares.DEFAULT_MEMORY

    def build(self, question: Question, answer: FilterAnswer) -> Learner:
        return least_squares.least_squares_td(question, answer, memory=self.memory)
