"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable
from typing import Any

from .. import __version__
from ..books.cells.numbers import Marks, has_fraction_sign, parse_number
from ..books.cells.units import read_tenor
from ..books.formats.sheet import Percent
from ..markets.calendars import DAYS_A_YEAR
from ..markets.smile import STICKY
from . import commands, reports
from .doctor import doctor


class _Parser(argparse.ArgumentParser):
    def __init__(self, **settings: Any) -> None:
        # Abbreviations would become part of the interface, and break when a flag is added.
        super().__init__(allow_abbrev=False, **settings)
        self._negative_number_matcher = re.compile(r"^-\.?\d")


class _Numbers(argparse.Action):
    """A list, as 1 2 or as 1,2."""

    def __call__(self, parser: Any, namespace: Any, values: Any, option_string: str | None = None) -> None:
        try:
            setattr(namespace, self.dest, [self.const(part) for word in values for part in word.split(",")])
        except ValueError:
            parser.error(f"{option_string} takes numbers, not {' '.join(values)}")


def fraction(word: str) -> float:
    """0.25, 25% or 2500bp."""
    return Percent(parse_number(word, Marks("."))) if has_fraction_sign(word) else float(word)


def years(word: str) -> float:
    """0.5 or 6M."""
    return float(word) if (tenor := read_tenor(word, DAYS_A_YEAR["act/365"])) is None else tenor


def _numbers(group: Any, *flags: str, help: str, kind: Callable[[str], float] = float) -> None:
    group.add_argument(*flags, nargs="+", action=_Numbers, const=kind, metavar="X", help=help)


def parser() -> argparse.ArgumentParser:
    top = _Parser(
        prog="gpu-hoc", description="Prices options, notes and products on several assets under Black-Scholes."
    )
    top.add_argument("--version", action="version", version=f"gpu-hoc {__version__}")
    choices = top.add_subparsers(required=True, metavar="COMMAND")

    def command(name: str, function: Any, text: str) -> argparse.ArgumentParser:
        made = choices.add_parser(name, help=text, description=text)
        made.set_defaults(command=function)
        return made

    sweep = command("sweep", commands.sweep, "Price one contract across correlations.")
    sweep.add_argument("--from", dest="first", type=fraction, help="first correlation (-0.9; -0.45 for three assets)")
    sweep.add_argument("--to", dest="last", type=fraction, default=0.9, help="last correlation (0.9)")
    sweep.add_argument("--count", type=int, default=1000, help="number of correlations (1000)")
    book = command("price", commands.price, "Price a book: CSV, gzipped CSV, xlsx or Parquet.")
    _book(book)
    book.add_argument("--lifecycle", action="store_true", help="add each trade's state, next_date and paid_today")
    book.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over a Dask cluster")
    solve = command("solve", commands.solve, "Find the value of one term at which each row of a book has a price.")
    solve.add_argument("--for", dest="term", required=True, metavar="TERM", help="such as coupon, knock_in or strike")
    solve.add_argument("--price", required=True, help="an amount, a percentage of the notional, or a column")
    _book(solve)
    risk = command("risk", reports.risk, "Sum a book's value and Greeks, in money and by named asset.")
    stress = command("stress", reports.stress, "Reprice a book at every combination of some moves of the market.")
    explain = command("explain", reports.explain, "Explain the change in a book's value between two days.")
    _reports(risk, stress, explain)
    surface = command("surface", commands.surface, "Price one contract over a rectangle of two spots.")
    _numbers(surface, "--correlation", help="one for every pair, or those of 12, 13 and 23 (0)", kind=fraction)
    for asset in "12":
        _numbers(surface, f"--spot{asset}", help=f"lowest and highest spot of asset {asset} (around --spot)")
    surface.add_argument("--count", type=int, default=41, help="spots along each side (41)")
    study = command("convergence", commands.convergence, "Run the convergence study of Düring and Heuer.")
    _study(study)
    command("doctor", doctor, "Check each back end and solver against NumPy.")

    for each in (sweep, surface):
        _contract(each.add_argument_group("the contract; by default, the put of Düring and Heuer"))
        _one_row(each.add_argument_group("or any contract from a book"))
    for each in (sweep, book):
        each.add_argument("--chances", action="store_true", help="add a note's chances of a call and of a knock-in")
    for each in (sweep, surface, study, risk, stress, explain):
        each.add_argument("--plot", metavar="FILE", help="draw a figure, as .png, .svg or .pdf")
    for each in (sweep, book, solve, surface, study, risk, stress, explain):
        each.add_argument("-o", "--output", metavar="FILE", help="write .csv, .csv.gz, .xlsx or .parquet, atomically")
        each.add_argument("--strict", action="store_true", help="refuse input that is probably a mistake")
        group = each.add_argument_group("how to price")
        if each is not study:
            group.add_argument("--tol", type=float, help="error over the scale (1e-6 to 1e-4, by contract)")
        if each not in (surface, study):
            group.add_argument("--method", choices=("auto", "grid", "simulation"), default="auto")
            group.add_argument("--seed", type=int, default=0, help="of simulation's random numbers (0)")
        if each in (sweep, book, surface):
            group.add_argument("--greeks", action="store_true", help="add the Greeks")
            group.add_argument("--greek-errors", action="store_true", help="add the Greeks and their estimated errors")
            group.add_argument("--axes", choices=("auto", "assets", "principal"), default="auto")
        if each in (sweep, book):
            _sticky(group, "local")
        group.add_argument("--backend", choices=("auto", "numpy", "cupy"), default="auto")
        group.add_argument("--solver", choices=("auto", "csr", "fused"), default="auto")
        group.add_argument("--threads", type=int, help="CPU threads (GPU_HOC_THREADS, or every usable core)")
    return top


def _reports(risk: Any, stress: Any, explain: Any) -> None:
    for each in (risk, stress):
        _book(each)
    _book(explain, market="--from", date="--from-date")
    explain.add_argument("--to", action="append", required=True, metavar="[ASSET=]FILE", help="the later market")
    explain.add_argument("--to-date", required=True, metavar="DATE", help="and its date")
    _numbers(stress, "--spot", help="moves in proportion, as -20%%,0,10%% (0)", kind=fraction)
    _numbers(stress, "--vol", help="added to every quote (0)", kind=fraction)
    _numbers(stress, "--correlation", help="added to that of every pair (0)", kind=fraction)
    stress.add_argument(
        "--asset", action="append", metavar="NAME", help="move only this asset and its pairs; may be repeated"
    )
    stress.set_defaults(spot=[0.0], vol=[0.0], correlation=[0.0])
    for each in (risk, stress, explain):
        each.add_argument("--by", metavar="COLUMN", help="also sum the trades that share this column's value")
        each.add_argument("--currency", metavar="CODE", help="convert to this one")
        _sticky(each, "strike")
        each.add_argument("--scheduler", metavar="ADDRESS", help="spread the work over a Dask cluster")


def _sticky(group: Any, default: str) -> None:
    text = f"what stays as a spot moves: the quotes at their strike or moneyness, or the local volatility ({default})"
    group.add_argument("--sticky", type=str.lower, choices=STICKY, default=default, help=text)


def _contract(group: Any) -> None:
    group.add_argument("--payoff", type=str.lower, choices=("basket", "spread", "max", "min"), help="(basket)")
    group.add_argument("--kind", type=str.lower, choices=("call", "put"), help="(put)")
    group.add_argument("--exercise", type=str.lower, choices=("european", "american", "bermudan"), help="(european)")
    group.add_argument("--exercise-count", type=int, help="equally spaced Bermudan dates, the last at maturity")
    group.add_argument("--strike", type=float, help="(10)")
    group.add_argument("--maturity", type=years, help="in years, or as 6M (1)")
    group.add_argument("--rate", type=fraction, help="continuously compounded (ln 1.05)")
    _numbers(group, "--spot", help="one for each asset (10)")
    _numbers(group, "--vol", help="one for each asset (25%% 35%%)", kind=fraction)
    _numbers(group, "--weights", "--weight", help="of a basket (0.35 0.65)", kind=fraction)
    _numbers(group, "--dividend", help="yields (0)", kind=fraction)


def _one_row(group: Any) -> None:
    group.add_argument("--book", metavar="BOOK", help="a file, or - for standard input")
    group.add_argument("--id", help="of the contract, in the book's column id")
    group.add_argument("--row", type=int, help="its row, as a spreadsheet counts them")
    _reading(group)


def _book(book: argparse.ArgumentParser, **flags: str) -> None:
    book.add_argument("book", metavar="BOOK", help="a file, or - for standard input")
    _reading(book, **flags)


def _reading(book: Any, market: str = "--market", date: str = "--valuation-date") -> None:
    book.add_argument(
        market,
        dest="market",
        action="append",
        metavar="[ASSET=]FILE",
        help="quotes by asset; a curve or a correlation matrix; or an asset's volatility matrix or option chain. "
        "A later file overrides an earlier one",
    )
    book.add_argument("--fixings", metavar="FILE", help="closes, on which each trade's past is replayed")
    book.add_argument("--rules", metavar="FILE", help="the rules of the products that the column kind names")
    book.add_argument(date, dest="valuation_date", metavar="DATE", help="today, or a date and perhaps a time of day")
    book.add_argument("--day-count", type=str.lower, choices=DAYS_A_YEAR, default="act/365", help="(act/365)")
    book.add_argument("--date-order", choices=("dmy", "mdy"), help="for dates such as 03/04/2027")
    book.add_argument("--decimal", choices=("point", "comma"), help="for numbers such as 1,234")
    book.add_argument("--encoding", help="of a text file that is not Unicode, such as cp1251")
    book.add_argument("--sheet", help="of a workbook that holds several books")
    book.add_argument(
        "--keep", action="append", default=[], metavar="COLUMN", help="pass a column through, unread and without a note"
    )


def _study(study: argparse.ArgumentParser) -> None:
    _numbers(study, "--correlations", "--correlation", help="(-0.8 0 0.8)", kind=fraction)
    _numbers(study, "--points", help="intervals an axis of each grid (80 96 120 160)", kind=int)
    study.add_argument("--reference", type=int, help="intervals of the fine grid, a multiple of each (480)")
    study.add_argument("--mesh-ratio", type=float, help="time step over h² (0.4)")
    study.add_argument("--no-smoothing", dest="smoothing", action="store_false", help="start from the raw payoff")
    _numbers(study, "--vol", help="(25%% 35%%)", kind=fraction)
    _numbers(study, "--weights", help="(0.35 0.65)", kind=fraction)
    _numbers(study, "--domain", help="lowest and highest x on both axes (-5 2)")
    study.add_argument("--gamma", type=float, help="the scaling in x = gamma ln(S / K) / vol (0.25)")
    study.add_argument("--rate", type=fraction, help="(ln 1.05)")
    study.add_argument("--maturity", type=years, help="in years, or as 6M (1)")
