"""Rules files, books on many assets, and solving a book, through the command."""

import csv
import io

import numpy as np
import pytest
from conftest import ROOT

import gpu_hoc as hoc
from commands import as_text, gpu_hoc, price, workbook_bytes

RULES, BOOK = ROOT / "tests/data/rules-v1.csv", ROOT / "tests/data/book-v3.csv"
MARKET = hoc.Market(spot=[100, 50], vol=[0.22, 0.27], rate=0.03, correlation=0.75)
HEADER, ROW = "kind,notional,initial1,spot1,vol1,rate,level,cash", "bet,100,100,100,0.2,0,90%,50%"
BET = [["product", "action", "on", "when", "amount"], ["bet", "pay", "12M", "worst >= level", "cash"]]
BET_PRICE = 33.2619  # 50 Φ(ln(1 / 0.9) / 0.2 − 0.1)


def test_the_frozen_files_mean_what_they_did():
    """tests/data/rules-v1.csv and book-v3.csv are frozen: every later release must price them."""
    done = price(BOOK, "--rules", RULES)
    assert done.status == 0 and done["status"] == ["ok"] * 16
    found, terms = dict(zip(done["id"], done.prices, strict=True)), {"initial": [100, 50], "notional": 1000}
    quarters = np.arange(1, 9) / 4
    dated = {"knock_in": 0.65, "knock_in_times": "maturity", **terms}
    same = {
        "memory-coupons": hoc.Autocallable(
            quarters, coupon=0.025, coupon_level=0.65, memory=True, call_level=[None, *[1] * 6, None], **dated
        ),
        "issuer-call": hoc.Autocallable(
            quarters, coupon=0.024, coupon_level=0.7, issuer_call=True, issuer_call_times=[1, 1.5], **dated
        ),
        "airbag": hoc.Autocallable(
            quarters, coupon=0.015, coupon_level=0.7, put_strike=0.7, **dated | {"knock_in": 0.7}
        ),
    }
    for name, note in same.items():
        assert found[name] == pytest.approx(hoc.price(note, MARKET, axes="assets").price, abs=0.2), name


def test_the_example_agrees_with_simulation():
    book, rules = ROOT / "examples/products.csv", ROOT / "examples/rules.csv"
    usual, simulated = price(book, "--rules", rules), price(book, "--rules", rules, "--method", "simulation")
    assert usual.status == 0 and "row 11: priced by simulation" in usual.err
    for one, other in zip(usual.rows, simulated.rows, strict=True):
        if one["kind"] in ("callable income", "reverse convertible"):
            assert "simulation cannot price an issuer's or a holder's choice" in other["status"]
        else:
            assert abs(float(one["price"]) - float(other["price"])) <= float(one["error"]) + float(other["error"])


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("rules.csv", as_text([["Our products"], [], *BET], delimiter=";").encode("utf-16")),
        ("rules.xlsx", workbook_bytes(BET)),
    ],
    ids=["text", "workbook"],
)
def test_rules_as_people_save_them(tmp_path, name, content):
    (tmp_path / name).write_bytes(content)
    assert price(f"{HEADER}\n{ROW}\n", "--rules", tmp_path / name).prices == [pytest.approx(BET_PRICE, abs=0.01)]


def test_a_faulty_rule_fails_only_its_own_products_rows(tmp_path):
    (tmp_path / "rules.csv").write_text(as_text([*BET, ["broken", "pay", "1", "worst ** 2", "1"]]))
    done = price(f"{HEADER}\n{ROW}\n{ROW.replace('bet', 'broken')}\n{ROW[:-3]}\n", "--rules", tmp_path / "rules.csv")
    assert done.status == 1 and done.prices == [pytest.approx(BET_PRICE, abs=0.01), None, None]
    assert "the rules file's row 3: when is" in done["status"][1] and "cash" in done["status"][2]


def test_rules_may_be_a_frame():
    book, rules = (
        {name: list(cells) for name, *cells in zip(*rows, strict=True)}
        for rows in (csv.reader(io.StringIO(f"{HEADER}\n{ROW}")), BET)
    )
    assert hoc.price_book(book, rules=rules)["price"][0] == pytest.approx(BET_PRICE, abs=0.01)


def test_a_book_is_solved_row_by_row(tmp_path):
    (tmp_path / "rules.csv").write_text(as_text(BET))
    (tmp_path / "book.csv").write_text(f"{HEADER},bid\n{ROW},{BET_PRICE}\n{ROW},25\n{ROW},60\n")
    done = gpu_hoc(
        "solve", tmp_path / "book.csv", "--rules", tmp_path / "rules.csv", "--for", "level", "--price", "bid"
    )
    assert done.status == 1 and done["status"][:2] == ["ok", "ok"] and not done["value"][2]
    assert list(map(float, done["value"][:2])) == pytest.approx([0.9, np.exp(-0.02)], abs=2e-4)


def test_a_book_on_twelve_assets():
    n, pairs = 12, [(i, j) for j in range(2, 13) for i in range(1, j)]
    row = {"kind": "call", "payoff": "max", "strike": 120, "maturity": 1, "rate": 0}
    row |= {f"spot{k}": 100 + k for k in range(1, n + 1)} | {f"vol{k}": 0.2 for k in range(1, n + 1)}
    row |= {f"corr{i}_{j}": 0.5 for i, j in pairs}
    market = hoc.Market(spot=101 + np.arange(n), vol=0.2, correlation=0.5)
    expected = hoc.price(hoc.Option(hoc.Max(), "call", strike=120, maturity=1), market, method="simulation")
    assert price(as_text([row.keys(), row.values()])).prices == [pytest.approx(expected.price)]
