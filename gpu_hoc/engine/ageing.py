"""Brings a batch of trades up to today, and adds what their past has left due to their prices."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import date
from typing import Any

import numpy as np

from ..markets.curves import interest
from ..products import remainder
from ..products.contracts import Market
from ..products.diary import Diary
from ..products.in_years import in_years
from ..products.replay import KNOCKED_IN, KNOCKED_OUT, LIVE, MATURED, Past, from_today, replay
from ..scheme.events import ExerciseDate
from ..support.errors import warn_of_input
from .batch import NOTE, PRODUCT, Batch, Contract, flatten
from .result import Columns


def batch_of(contract: Contract, market: Market) -> tuple[Batch, tuple[int, ...]]:
    """As `flatten`, for a contract that may have dates and a past."""
    contract, diary = in_years(contract, market)
    batch, shape = flatten(contract, market)
    if diary and len(batch) and (diary.age or diary.as_of or diary.calendar.codes):
        for doubt in doubts(batch, diary):
            warn_of_input(doubt)
        batch = aged(batch, diary)
    return batch, shape


def aged(batch: Batch, diary: Diary) -> Batch:
    """`batch` has its times from the diary's earliest date. Raises InputError if a close is missing."""
    pasts = [_past(batch, row, diary) for row in range(len(batch))]
    maturity = np.array([max(from_today(time, diary), 0) for time in batch.maturity.tolist()], dtype=np.float64)
    terms, events = batch.terms, batch.events
    if terms is not None:
        left = (_left(batch.product, *each, diary) for each in zip(terms, pasts, maturity.tolist(), strict=True))
        terms = np.fromiter(left, object)
    if batch.times_in_years:
        events = tuple(map(ExerciseDate, remainder.still_to_come((event.time for event in events), diary)))
    return replace(batch, maturity=maturity, terms=terms, events=events, past=np.fromiter(pasts, object), given={})


def doubts(batch: Batch, diary: Diary) -> Iterator[str]:
    """About the first row, before it is aged."""
    own: Any = None if batch.terms is None else batch.terms[0]
    if own is None:
        return
    yield from diary.doubts(getattr(own, "initial", None), batch.spot[0].tolist())
    if batch.product == NOTE and own.missed and diary.as_of is None and from_today(own.times[0], diary) < 0:
        yield "missed is read as owed at the start, and the closes add to it; if it is as of later, give as_of"
    if diary.as_of and batch.product in (NOTE, PRODUCT):
        known = min(diary.years_to(diary.as_of), -1e-9) + 1e-10
        paid_later = (act for act in batch.script(0).acts() if act.paid and from_today(act.paid, diary) >= 0)
        if any(from_today(act.time, diary) <= known for act in paid_later):
            yield "a payment that was decided by as_of, and is not yet made, is left out; give an earlier as_of"


def add_what_is_due(batch: Batch, columns: Columns) -> None:
    """Also gives a note's chances a place for each date that has passed."""
    assert batch.past is not None
    for row, past in enumerate(batch.past):
        face, rate = 1.0 if batch.face is None else batch.face[row], interest(batch.market(row).rate)
        for time, amount in past.due:
            value = face * amount * np.exp(-rate.total(time))
            columns["price"][row] += value
            if "rho" in columns:
                columns["rho"][row] -= time * value
                columns["theta"][row] += rate.rate(0) * value
    if "call_chance" in columns:
        gone, left = batch.past[0].dates_gone, columns["call_chance"]
        columns["call_chance"] = np.pad(left, ((0, 0), (gone, 0)))[:, : batch.past[0].dates]
        for row, past in enumerate(batch.past):
            if past.called_on is not None:
                columns["call_chance"][row, past.called_on] = 1
            if past.is_over:
                columns["knock_in_chance"][row] = batch.terms[row].knocked_in  # type: ignore[index]


def _past(batch: Batch, row: int, diary: Diary) -> Past:
    own: Any = None if batch.terms is None else batch.terms[row]
    barrier, maturity = getattr(own, "barrier", None), from_today(batch.maturity[row].item(), diary)
    if batch.product not in (NOTE, PRODUCT) and maturity < diary.cash_from:
        return Past(is_over=True, age=diary.age, state=MATURED)
    if barrier and barrier.knocked and not barrier.knocks_in:
        return Past(is_over=True, age=diary.age, state=KNOCKED_OUT)
    past, ended_on = replay(batch.script(row), diary, batch.spot[row].tolist(), watches_first=batch.product != PRODUCT)
    if batch.product == NOTE:
        return _with_dates(past, own, diary, ended_on)
    if barrier and not barrier.knocks_in and past.state not in (LIVE, KNOCKED_IN) and (ended_on or maturity > 0):
        return past._replace(state=KNOCKED_OUT)
    return past


def _with_dates(past: Past, note: Any, diary: Diary, ended_on: date | None) -> Past:
    days = [diary.day_of(time) for t in note.times if (time := from_today(t, diary)) < 0]
    called_on = days.index(ended_on) if ended_on in days else None
    if ended_on and called_on == len(note.times) - 1:
        worst = min(diary.close(k, ended_on) / initial for k, initial in enumerate(note.initial))
        called_on = called_on if worst >= note.call_level[-1] else None
    knocked = note.knocked_in and past.state == LIVE
    state = KNOCKED_IN if knocked else past.state
    return past._replace(dates=len(note.times), dates_gone=len(days), called_on=called_on, state=state)


def _left(product: str, terms: Any, past: Past, maturity: float, diary: Diary) -> Any:
    if product == NOTE:
        return remainder.of_note(terms, past, diary)
    if product == PRODUCT:
        return remainder.of_product(terms, past, diary)
    return remainder.of_option(terms, past, diary, maturity)
