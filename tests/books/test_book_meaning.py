"""What columns and rows mean: names, units, and what is decided from a whole column. All through the command."""

import datetime

import numpy as np
import pytest

from commands import CALL, HEADER, price
from references import black

FAR = 70_000  # rows, which is several chunks


def call(strike=100.0, years=1.0, rate=0.05, spot=100.0, vol=0.25, dividend=0.0):
    value = black(spot * np.exp((rate - dividend) * years), strike, vol * years**0.5, 1) * np.exp(-rate * years)
    return pytest.approx(value, abs=1e-6 * spot)


def book(*rows, header=HEADER):
    return "\n".join([header, *rows, ""])


def with_column(name, *cells):
    """CALL, once for each cell of one column."""
    terms = dict(zip(HEADER.split(","), CALL.split(","), strict=True))
    names = [name if (name, key) == ("expiry", "maturity") else key for key in terms]
    names += [name] * (name not in names)
    return book(*(",".join((terms | {name: f'"{c}"'})[n] for n in names) for c in cells), header=",".join(names))


@pytest.mark.parametrize(
    ("header", "row", "expected"),
    [
        ("kind,strike,maturity,rate,spot,vol", "call,100,1,0.05,100,0.25", call()),
        ("Option Type,Strike Price,Maturity (yrs),Interest rate,Spot,Volatility (%)", "C,100,1,5%,100,25", call()),
        ("Put/Call,Strike (USD),Days to expiry,rate_bp,Spot [$],IV,Dividend Yield (%)", "call,90,73,500,100,0.25,2",
         call(90, 0.2, dividend=0.02)),
        ("type,strike,Tenor,rate,spot1,vol1,div_1", "call,100,1Y6M,50bp,100,0.25,0.01",
         call(years=1.5, rate=0.005, dividend=0.01)),
        ("kind,strike,Maturity (months),rate,Asset 1 Spot,Asset 1 Vol", "call,100,6,0.05,100,0.25", call(years=0.5)),
        ("kind,strike,expiry,rate,spot,vol", "call,100,2W,0.05,100,0.25", call(years=14 / 365)),
    ],
)  # fmt: skip
def test_usual_names_and_units_are_read_and_reported(header, row, expected):
    done = price(book(row, header=header), "--strict")
    assert (done.status, done.prices) == (0, [expected]) and "note: reading column" in done.err
    assert done.out.startswith(header + ",price")
    assert price(done.out).out == done.out


def test_other_names_for_two_assets():
    own = "kind,strike,maturity,rate,spot1,spot2,vol1,vol2,weight1,weight2,corr12,exercise"
    other = "Type,strike,maturity,rate,spot1,spot2,Volatility 1,Volatility 2,Weight 1,Weight 2,Correlation,Style"
    row = "put,10,1,0.05,10,10,0.25,0.35,0.35,0.65,0.3,american"
    assert price(book(row, header=other)).prices == price(book(row, header=own)).prices != [None]


def test_real_names_and_keep_win():
    done = price(
        book(
            "call,put,100,7,1,0.05,100,0.25,american", header="kind,type,strike,Strike Price,term,rate,spot,vol,style"
        ),
        "--keep",
        "style",
    )
    assert done.prices == [call()] and "'type'" not in done.err and "'style'" not in done.err


def test_all_faults_of_a_header_come_in_one_message():
    done = price(book(header="kind,Kind,strike,maturity,spot1,vol1,divident1,excercise,Rate (daily)"))
    assert done.status == 2
    assert all(word in done.err for word in ("duplicates", "'divident1'", "'excercise'", "no column rate"))
    assert "could each be 'vol1'" in price(book(header="kind,strike,maturity,rate,spot,IV,Volatility")).err


@pytest.mark.parametrize(
    ("name", "cell"),
    [("barrier", 90), ("KO level", 120), ("Knock-Out", 120), ("Asset1 Dividend", 0.04), ("Day Count", "30/360"),
     ("First Exercise", 0.5), ("Type", "American")],
)  # fmt: skip
def test_an_unread_term_gets_a_note(name, cell):
    text = with_column(name, cell)
    done, strict, kept = price(text), price(text, "--strict"), price(text, "--strict", "--keep", name)
    assert done.prices == kept.prices == [call()] and f"ignore column {name!r}" in done.err and kept.err == ""
    assert (strict.status, strict.out) == (2, "") and name in strict.err


@pytest.mark.parametrize("place", [0, FAR], ids=["first", "last"])
def test_the_decimal_mark_may_show_anywhere(place):
    rows = ["A,call,100,1,5%,100,25%,1"] * FAR
    rows.insert(FAR // 2, "B,call,1.250,1,5%,1.250,25%,1")
    rows.insert(place, 'C,call,"100,5",1,5%,100,25%,1')
    done = price(book(*rows))
    found = dict(zip(done["id"], done.prices, strict=True))
    assert (found["B"], found["C"]) == (call(1250, spot=1250), call(100.5))


def test_a_column_may_have_its_own_decimal_mark():
    assert price(with_column("strike", "100,5", "99,5", "1.250")).prices == [call(100.5), call(99.5), call(1250)]
    # One cell against the rest of the book settles nothing.
    done = price(with_column("strike", "100,5", "1.250", "90"))
    assert done.prices == [None, None, call(90)] and "--decimal" in done["status"][1]


@pytest.mark.parametrize(("cells", "strike", "spot"), [("1.250;1.300", 1250, 1300), ("1,250;1,300", 1.25, 1.3)])
def test_an_output_does_not_need_the_decimal_flag_again(cells, strike, spot):
    first = price(book(f"call;{cells};1;5%;25%", header="kind;strike;spot1;maturity;rate;vol1"), "--decimal", "comma")
    assert first.prices == price(first.out).prices == [call(strike, spot=spot)]


def test_a_column_shows_its_date_order():
    today = ("--valuation-date", "2027-01-01")
    assert price(with_column("expiry", "03/04/2027", "25/06/2027"), *today).prices[0] == call(years=92 / 365)
    assert price(with_column("expiry", "03/04/2027", "06/25/2027"), *today).prices[0] == call(years=62 / 365)
    assert price(with_column("expiry", "03/04/2027", "06/25/2027", "25/06/2027"), *today).prices[0] is None
    assert price(with_column("maturity", "03.04.2027", "25.06.2027", "1.5"), *today).prices[::2] == [
        call(years=92 / 365),
        call(years=1.5),
    ]


def test_bare_percentages_cast_doubt_on_their_column():
    assert price(with_column("rate", 0.5, 0.05)).prices == [call(rate=0.5), call()]
    assert price(with_column("rate", 4.5, 3.25, 0.5, 0.05, 0, "2%")).prices == [
        *[None] * 4,
        call(rate=0),
        call(rate=0.02),
    ]
    assert price(with_column("rate", 0.05, 0.05, 0.05, 0.5, 5)).prices == [call()] * 3 + [None] * 2
    late = price(book(*[CALL.replace("0.05", "0.5")] * FAR, CALL.replace("0.05", "4.5")))
    assert set(late.prices) == {None} and "other cells of the column" in late["status"][0]
    assert "0.5 is 50%" in price(with_column("rate", "4.5%", 0.5)).err


def test_strike_and_spots_in_percent_go_together():
    rows = ["95%,4200,1", "95%,100%,1", "95,100%,1", "95%,1,1", "95%,4000,0.00025", "95%,1.08,1"]
    done = price(book(*(f"call,{r},1,0.05,0.25" for r in rows), header="kind,strike,spot1,weight1,maturity,rate,vol1"))
    rebased = call(0.95, spot=1)
    assert done.prices == [None, rebased, None, rebased, rebased, call(0.95, spot=1.08)]
    assert "row 7, column strike is '95%': it is read as a fraction of 1" in done.err


def test_a_row_of_units_applies_and_stays():
    done = price(book(",,USD,months,%,USD,%,", "A,call,100,6,0.5,100,25%,1"))
    assert (done.status, done.prices) == (0, [None, call(years=0.5, rate=0.005)])
    assert price(done.out).out == done.out
    assert "no currency is converted" in price(book(",,GBP,,,GBp,,", CALL)).err
    assert price(book(",,,,bp,,,", CALL, header=HEADER.replace("rate", "rate %"))).status == 2


def test_comments_and_totals_are_not_contracts():
    remarks = ["# note, with, commas,,,,,,,,,,and more", HEADER, "Total,,100,,,,,", "Source: the risk system"]
    done = price(book(CALL, *remarks, "#" + CALL, "Total" + CALL[1:]))
    assert (done.status, done.prices) == (0, [call(), *[None] * 4, call(), call()])
    assert done["status"][1:5] == [""] * 4 and "row 3, 4, 5, 6" in done.err
    lost_kind = price(book(*(name + CALL[1:].replace("call", "") for name in ("#A", "Total")), "B,,,,,,,"))
    assert lost_kind.status == 1 and all("column kind" in status for status in lost_kind["status"])


def test_times_of_day():
    text = with_column("expiry", "2027-02-22 18:00", "2027-02-23T6:00 PM", "2027-02-23", "2027-02-22 09:00")
    hours = price(text, "--valuation-date", "2027-02-22 10:00")
    assert hours.prices == [*(call(years=n / 24 / 365) for n in (8, 32, 24)), None] and "note" not in hours.err
    days = price(text, "--valuation-date", "2027-02-22")
    assert days.prices == [0, call(years=1 / 365), call(years=1 / 365), 0] and "whole days" in days.err
    zoned = price(with_column("expiry", "2027-02-22T16:00-05:00"), "--valuation-date", "2027-02-22T10:00Z")
    assert zoned.prices == [call(years=11 / 24 / 365)]


@pytest.mark.parametrize(("name", "years"), [("act/365", 181 / 365), ("ACT/360", 181 / 360), ("30/360", 0.5)])
def test_day_counts(name, years):
    done = price(with_column("expiry", "2027-07-31"), "--valuation-date", "2027-01-31", "--day-count", name)
    assert done.prices == [call(years=years)]


def test_the_valuation_date_may_be_today():
    before = datetime.date.today()
    done = price(with_column("expiry", before + datetime.timedelta(73)), "--valuation-date", "today")
    assert done.prices[0] in [call(years=(73 - n) / 365) for n in range((datetime.date.today() - before).days + 1)]


def test_a_life_in_days_gets_a_note():
    assert "looks like a number of days" in price(with_column("maturity", 180)).err


@pytest.mark.parametrize(("sign", "encoding"), [("£", "cp1252"), ("€", "cp1252"), ("£", "cp850"), ("€", "cp1251")])
def test_currency_signs_settle_the_code_page(sign, encoding):
    done = price(with_column("strike", *(f"{sign}1,2{n}0.50" for n in range(10))).encode(encoding))
    assert done.prices[0] == call(1200.5) and done["strike"][0] == f"{sign}1,200.50" and "not UTF-8" in done.err


@pytest.mark.parametrize("end", ["", ',"again\n', ',"again"\n', ',5"\n'])
def test_an_open_quote_swallows_no_row(end):
    done = price(f'{HEADER},note\n{CALL},"roll\nB,put,100,1,0.05,100,0.25,1{end}')
    assert (done.status, done.out) == (2, "") and "row 2 opens a quote" in done.err


def test_a_closed_quote_may_span_lines():
    note = "rolled,\na, b, c, d, e, f, g, h, i, j"
    done = price(with_column("note", note, "x"))
    assert (done["note"], done.prices, done.err) == ([note, "x"], [call()] * 2, "")
    assert "looks like a contract" in price(with_column("note", f"was\n{CALL}")).err
