"""What is left of a contract once its past is cut off: its terms from today on, with its states as they now are."""

from collections.abc import Iterable, Iterator

from .diary import Diary
from .replay import Past, from_today, watches_today
from .script import Act, ProductTerms, Step, equally_spaced_days
from .terms import AT_MATURITY, DAILY, NoteTerms, Numbers, OptionTerms

_BY_DATE = ("coupon", "coupon_level", "call_level", "call_coupon")


def of_note(note: NoteTerms, past: Past, diary: Diary) -> NoteTerms:
    """One that has matured keeps its last date, as of today."""
    first, states = min(past.dates_gone, len(note.times) - 1), dict(past.states)
    times, paid = (tuple(max(from_today(t, diary), 0) for t in each[first:]) for each in note[:2])
    watching = _watching(note.knock_in_times, times[-1], diary)
    return note._replace(
        times=times,
        payment_times=paid,
        **{name: getattr(note, name)[first:] for name in _BY_DATE},
        knock_in=note.knock_in if watching else 0.0,
        knock_in_times=watching or AT_MATURITY,
        knocked_in=bool(states.get("knocked_in", note.knocked_in)),
        missed=states.get("owed", note.missed),
        issuer_call_times=note.issuer_call_times and still_to_come(note.issuer_call_times, diary),
    )


def of_option(option: OptionTerms, past: Past, diary: Diary, maturity: float) -> OptionTerms:
    """`maturity` is from today."""
    start, barrier = min(max(from_today(option.start, diary), 0), maturity), option.barrier
    if barrier is None:
        return OptionTerms(None, start)
    barrier = barrier._replace(knocked=barrier.knocked or bool(dict(past.states).get("knocked")))
    if times := _watching(barrier.times, maturity, diary):
        return OptionTerms(barrier._replace(times=times), start)
    # Its last watching is past, so it gets levels that are never reached.
    never = {"lower": (0.0,) * len(barrier.lower), "upper": (float("inf"),) * len(barrier.upper)}
    return OptionTerms(barrier._replace(times=AT_MATURITY, **never), start)  # type: ignore[arg-type]


def of_product(product: ProductTerms, past: Past, diary: Diary) -> ProductTerms:
    script = product.script
    steps = tuple(left for step in script.steps for left in _steps_left(step, diary) if left.acts)
    maturity = max(from_today(script.maturity, diary), 0)
    return product._replace(remainder=script._replace(steps=steps, states=past.states, maturity=maturity))


def still_to_come(times: Iterable[float], diary: Diary) -> Numbers:
    """From today, which is among them."""
    return tuple(left for time in times if (left := from_today(time, diary)) >= 0)


def _watching(times: str | Numbers, maturity: float, diary: Diary) -> str | Numbers:
    if not isinstance(times, str):
        return still_to_come(times, diary)
    return _business_days(0.0, maturity, diary) if times == DAILY and diary.calendar.codes else times


def _business_days(start: float, end: float, diary: Diary) -> Numbers:
    days = diary.calendar.between(diary.day_of(start), diary.day_of(end))
    return tuple(sorted({min(round(diary.years_to(day), 11), end) for day in days}))


def _steps_left(step: Step, diary: Diary) -> Iterator[Step]:
    def moved(act: Act, time: float) -> Act:
        return act._replace(time=time, paid=None if act.paid is None else max(from_today(act.paid, diary), time))

    start, end, last = max(from_today(step.start, diary), 0), from_today(step.acts[-1].time, diary), step.acts[-1]
    if step.watching == DAILY and watches_today(step, diary):
        yield Step("", 0.0, (moved(last, 0.0),))
    if step.watching != DAILY or (from_today(step.start, diary) >= 0 and not diary.calendar.codes):
        acts = (moved(act, time) for act in step.acts if (time := from_today(act.time, diary)) >= 0)
        yield Step(step.watching, start, tuple(acts))
    elif end > 0 and diary.calendar.codes:
        yield Step("", 0.0, tuple(moved(last, time) for time in _business_days(start, end, diary)))
    elif end > 0:
        times = (*(round(time, 12) for time in equally_spaced_days(start, end)[:-1]), end)
        yield Step(DAILY, start, tuple(moved(last, time) for time in times))
