"""A program that was written against a release keeps working."""

import pytest

from kit.interface import facts, parameters, recorded


def test_nothing_that_was_released_is_gone_or_changed():
    assert sorted(recorded() - facts()) == []


def test_everything_public_is_on_record():
    assert sorted(facts() - recorded()) == [], "if it is meant, run tests/kit/interface.py"


@pytest.mark.parametrize(
    ("later", "is_compatible"),
    [
        (lambda a, b=1, c=2: 0, True),
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, *, c: 0, False),
        (lambda a, c=2, b=1: 0, False),
        (lambda a, *, b=1: 0, False),
        (lambda a, b=2: 0, False),
        (lambda x, b=1: 0, False),
    ],
)
def test_record_tells_an_addition_from_a_break(later, is_compatible):
    released = {*parameters("f", lambda a, b=1: 0)}
    assert (released <= {*parameters("f", later)}) == is_compatible
