"""The reader of expressions, held to Python's own evaluation and fuzzed."""

import random

import numpy as np
import pytest

import gpu_hoc as hoc
from gpu_hoc.products import expressions

NAMES = {"a": 0.7, "b": -1.3, "worst": 0.9}
PIECES = [*NAMES, *"+-*/()<>=,.[]:'\"\\#@!~%^&{}", "**", "if", "else", "and", "or", "not", "lambda", "min", "abs"]
PIECES += ["1", "0", "1e999", "1j", "0x1f", "None", "True", "__import__", "for", "in", "\n", "\0", "é", "≥"]


def random_expression(rng, depth):
    if depth == 0:
        return rng.choice([*NAMES, "1", "0.25", "2"])
    x, y, z = (f"({random_expression(rng, rng.randrange(depth))})" for _ in range(3))
    forms = [f"{x} {rng.choice('+-*')} {y}", f"{x} / (1 + abs({y}))", f"-{x}", f"min({x}, {y}, {z})", f"max({x}, {y})"]
    forms += [
        f"{x} if {y} < {z} else {y}",
        f"{x} < a <= {z}",
        f"{x} > 0 and not {y} >= {z}",
        f"{x} == {y} or {z} < 1",
    ]
    return rng.choice(forms)


def test_an_expression_means_what_it_does_in_python():
    rng = random.Random(1)
    for text in (random_expression(rng, 4) for _ in range(500)):
        tree, expected = expressions.parse(text), float(eval(text, dict(NAMES)))
        on_paths = expressions.evaluate(tree, {name: np.full(2, value) for name, value in NAMES.items()})
        assert on_paths == pytest.approx(expected), text
        assert expressions.substituted(tree, NAMES).parts[0] == pytest.approx(expected), text


def test_any_text_is_read_or_refused_cleanly():
    rng, refused = random.Random(2), 0
    for _ in range(5000):
        pieces = random_expression(rng, 2).split()
        for _ in range(rng.randrange(3)):
            pieces.insert(rng.randrange(len(pieces) + 1), rng.choice(PIECES))
        try:
            hoc.Rule(
                "pay", on=rng.choice([1, 1, 1, "times" + "".join(rng.choices(PIECES, k=3))]), amount=" ".join(pieces)
            )
        except hoc.InputError:
            refused += 1
    assert 1000 < refused < 4500


@pytest.mark.parametrize(
    "text", ["worst.real", "worst[0]", "2 ** 3", "'a'", "lambda: 1", "[1]", "sum(1, 2)", "min(1, key=2)", "(x := 1)"]
)
def test_other_syntax_is_refused(text):
    with pytest.raises(hoc.InputError, match="amount is"):
        hoc.Rule("pay", on=1, amount=text)


def test_nothing_is_run(tmp_path):
    with pytest.raises(hoc.InputError):
        hoc.Rule("pay", on=1, amount=f"open({str(tmp_path / 'made')!r}, 'w')")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    ("make", "limit"),
    [
        (lambda: hoc.Rule("pay", on=1, amount="max(1" + ", 1" * 400 + ")"), "1,000"),
        (lambda: hoc.Rule("pay", on=1, amount="abs(" * 41 + "a" + ")" * 41), "40"),
        (lambda: hoc.Product([hoc.Rule("pay", on=1, amount=1)] * 101, initial=1), "100"),
    ],
)
def test_the_limits(make, limit):
    with pytest.raises(hoc.InputError, match=limit):
        make()


def test_an_unknown_name_is_pointed_at():
    with pytest.raises(hoc.InputError, match=r"rule 1 \(pay\): 'cupon'.*perhaps 'coupon'"):
        hoc.Product([hoc.Rule("pay", on=1, amount="cupon")], initial=1, coupon=0.1)
