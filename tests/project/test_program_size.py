"""Compile time follows the size of a program, so that may not grow unnoticed."""

import re

import jax
import pytest
from typical_calls import CALLS

# The most operations on any supported jax. Lower these whenever a program shrinks.
BOUNDS = {
    "linear": 5850,
    "general kernel": 7050,
    "fractional": 5400,
    "delayed": 10_100,
    "grid": 10_200,
    "gradient": 13_400,
}
SLACK = 0.85  # a program below this share of its bound could grow again, and still pass


@pytest.mark.parametrize("name", BOUNDS)
def test_the_operations_of_a_typical_call_are_bounded(name):
    text = jax.jit(CALLS[name]).lower(2.0).as_text()
    operations = len(re.findall(r"\b(?:stablehlo|chlo)\.\w+", text))
    assert SLACK * BOUNDS[name] < operations <= BOUNDS[name]
