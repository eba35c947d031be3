"""`jit` finds a compiled program by comparing tree structures, so they must tell classes apart."""

import itertools

import jax
import pytest

import jtdnet as jt
from jtdnet.common.arrays import pytree


def test_rules_with_the_same_fields_have_different_structures():
    question = jt.tree(jt.ring(5).space, 2)
    rules = jt.td, jt.td_lambda, jt.monte_carlo
    for a, b in itertools.product(rules, repeat=2):
        same = jax.tree.structure(a(question)) == jax.tree.structure(b(question))
        assert same == (a is b)


@pytest.mark.dear
def test_jit_never_runs_the_program_of_another_class():
    def numbered(number):
        @pytree
        class Numbered:
            value: int

            def apply(self):
                return self.value + number

        return Numbered(1)

    # Among this many classes, some share a place in the cache.
    apply = jax.jit(lambda thing: thing.apply())
    assert [int(apply(numbered(n))) for n in range(200)] == list(range(1, 201))
