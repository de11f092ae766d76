import random

import mbcontrol as mb
from mbcontrol.cases.formulas import MOST_CHARACTERS, MOST_DEPTH, Formula
import numpy as np
import pytest

POINTS = np.random.default_rng(0).uniform(0.1, 0.9, (3, 50))
x, y, z = POINTS
T = 0.7


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1 + 2*3 - 4/8", 6.5),
        ("8 / 4 / 2 - 1 - 1", -1),
        ("2^3^2", 512),
        ("-2^2 + 2**-1", -3.5),
        ("1 + x^2 * y", 1 + x**2 * y),
        (" .5e1 +\n 1. + 1E-1", 6.1),
        ("−2 × π", -2 * np.pi),
        ("sin(pi*x) * exp(-t) + log(e*z)", np.sin(np.pi * x) * np.exp(-T) + np.log(z) + 1),
        ("atan2(y, x) + hypot(x, y)", np.arctan2(y, x) + np.hypot(x, y)),
        ("min(x, y) - max(x, z) + mod(-1, 3)", np.minimum(x, y) - np.maximum(x, z) + 2),
        ("(x < 0.5) + (y >= 0.5)", 1.0 * (x < 0.5) + (y >= 0.5)),
        ("0.3 < x <= 0.6", (x > 0.3) & (x <= 0.6)),
        ("x < 0.3 or not y < 0.5 and z != 0", (x < 0.3) | (y >= 0.5)),
        ("where(x > 0.5, sqrt(x - 0.5), -1)", np.where(x > 0.5, np.abs(x - 0.5) ** 0.5, -1)),
        ("+".join(["x"] * (MOST_CHARACTERS // 2)), MOST_CHARACTERS // 2 * x),
        ("abs(" * MOST_DEPTH + "x" + ")" * MOST_DEPTH, x),
    ],
    ids=lambda value: value[:30] if isinstance(value, str) else "",
)
def test_values(text, expected):
    found = Formula.parse(text)(POINTS, T)
    assert found.shape == x.shape
    np.testing.assert_allclose(found, expected, rtol=1e-12)


@pytest.mark.parametrize(
    "text", ["9**9**9", "1/0", "1e999", "sqrt(-x) > 0", "where(log(-x), 1, 1)", "(-8)^0.5"]
)
def test_undefined_values_are_not_hidden(text):
    assert not np.isfinite(Formula.parse(text)(POINTS)).any()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "ends"),
        ("2x", "'x' at character 2 where an operator"),
        ("(x + 1", r"ends where '\)'"),
        ("1,5", "decimal comma"),
        ("sin(0,5 * x)", "decimal comma"),
        ("max(x, 0,5)", "decimal comma"),
        ("max(x)", "max takes 2 arguments"),
        ("Sin(x)", "did you mean sin"),
        ("x.real", "'.'"),
        ("x[0]", r"'\['"),
        ("__import__('os')", "unknown name"),
        ("x if y else z", "'if'"),
        ("x = 1", "'='"),
        ("1" * (MOST_CHARACTERS + 1), "limit"),
        ("(" * 4000 + "x" + ")" * 4000, "nested"),
        ("-" * 4000 + "x", "nested"),
        ("2^" * 4000 + "x", "nested"),
    ],
    ids=lambda value: value[:20],
)
def test_refusals(text, message):
    with pytest.raises(mb.InputError, match=message):
        Formula.parse(text)


def test_any_text_is_refused_or_has_values():
    words = ["x", "t", "2", "0", "(", ")", "-", "^", "/", "<", ",", "max(", "not", "and", "²"]
    chance, accepted = random.Random(0), 0
    for _ in range(5000):
        try:
            formula = Formula.parse(" ".join(chance.choices(words, k=chance.randint(1, 7))))
        except mb.InputError:
            continue
        accepted += 1
        assert formula(POINTS).shape == x.shape
    assert accepted > 100
