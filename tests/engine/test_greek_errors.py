"""Every route gives the Greeks' errors, and a user hears of one that is past its allowance."""

import numpy as np
import pytest

import gpu_hoc as hoc
from commands import gpu_hoc, price
from differences import bumped, shares
from gpu_hoc.engine.result import GREEKS
from grids import TWO
from references import european

BOOK = (
    "id,kind,strike,maturity,rate,spot1,vol1,delta1_error\n"
    "plain,put,100,1,0.05,100,0.25,mine\n"
    "lost in rounding,put,1e16,1,0.05,100,0.25,mine too\n"
)


@pytest.mark.parametrize(
    ("changes", "settings"),
    [
        ({}, {}),
        ({}, {"solver": "csr"}),
        ({}, {"axes": "assets", "tol": 1e-5}),
        ({"correlation": (1,)}, {}),
        ({"correlation": (1,)}, {"solver": "csr"}),
        ({"weights": (1, 1e-5)}, {}),
        ({"vol": (0, 0), "strike": 11}, {}),
    ],
    ids=str,
)
@pytest.mark.filterwarnings("error")
def test_errors_cover_the_truth_within_the_allowance(changes, settings):
    terms = TWO.but(**changes)
    result = terms.price(greeks=True, **settings)
    assert {name: np.shape(error) for name, error in result.greek_errors.items()} == {
        name: np.shape(getattr(result, name)) for name in GREEKS
    }
    assert all(true <= stated <= 1 for _, true, stated in shares(terms, result, bumped(european, terms, 3e-4, 1e-6)))


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("exercise", ["american", hoc.Bermudan([0, 0.5])], ids=["american", "bermudan"])
def test_greeks_that_are_exact_raise_no_doubt(exercise):
    terms = TWO.but(spot=(5, 5), exercise=exercise)
    assert terms.price(greeks=True).delta.tolist() == [-0.35, -0.65]
    found = hoc.surface(*terms.objects(), spot1=[4, 5], spot2=[4, 5])
    assert found.exercise.all() and (found.delta == [-0.35, -0.65]).all()


def test_none_without_greeks_and_nan_on_a_fixed_grid():
    assert TWO.price().greek_errors is None
    for exercise in ("european", "american"):
        result = TWO.but(exercise=exercise).price(greeks=True, points=21)
        assert np.isfinite(result.vega).all() and all(np.isnan(error).all() for error in result.greek_errors.values())


def test_python_warns_and_says_where():
    option = hoc.Option(hoc.Basket([1]), "put", strike=[100, 1e16], maturity=1)
    with pytest.warns(hoc.GreeksWarning, match=r"delta.*past the allowance.*position \[1, 0\]") as caught:
        result = hoc.price(option, hoc.Market(spot=100, vol=0.25), greeks=True)
    assert caught[0].filename == __file__
    assert result.to_frame(greek_errors=True)["gamma11_error"].tolist() == result.greek_errors["gamma"].ravel().tolist()


def test_the_command_adds_columns_only_when_asked_and_notes_the_row():
    plain, full = price(BOOK, "--greeks"), price(BOOK, "--greek-errors")
    assert list(plain.rows[0])[-1] == "rho" and plain["delta1_error"] == full["input_delta1_error"] == [
        "mine",
        "mine too",
    ]
    assert list(full.rows[0])[-5:] == [f"{name}_error" for name in ("delta1", "gamma11", "vega1", "theta", "rho")]
    assert full["delta1"] == plain["delta1"] and 0 < float(full["delta1_error"][0]) < 1e-4
    for done in (plain, full):
        assert done.status == 0 and "row 3: delta1, gamma11" in done.err and "row 2" not in done.err


def test_an_output_with_errors_can_be_priced_again():
    first = price(BOOK.replace("delta1_error", "remark"), "--greek-errors")
    assert price(first.out, "--greek-errors").out == first.out
    assert list(price(first.out).rows[0])[-4:] == ["remark", "price", "error", "status"]


def test_books_sweeps_and_surfaces_take_it():
    columns = {"kind": ["put"], "strike": [10], "maturity": [1], "rate": [0], "spot1": [10], "vol1": [0.2]}
    assert 0 < hoc.price_book(columns, greek_errors=True)["vega1_error"][0] < 1e-3
    assert 0 < float(gpu_hoc("sweep", "--count", 1, "--greek-errors")["cega12_error"][0]) < 1e-3
    assert 0 < float(gpu_hoc("surface", "--count", 2, "--greek-errors")["gamma12_error"][0]) < 1e-4
    assert "gamma12_error" not in gpu_hoc("surface", "--count", 2, "--greeks").out
