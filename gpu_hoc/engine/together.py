"""Runs the marches that many contracts ask for, together.

A contract's work is a generator. It yields a list of requests, and is sent their results. So each reads as if it
were alone, and yet all share their launches.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

from ..support.checks import Array

Request = TypeVar("Request")
Outcome = TypeVar("Outcome")
Work = Generator[list[Request], list[Array], Outcome]


def side_by_side(works: Sequence[Work[Request, Outcome]]) -> Work[Request, list[Outcome]]:
    """As one work."""
    outcomes: dict[int, Outcome] = {}
    answers: dict[int, list[Array] | None] = dict.fromkeys(range(len(works)))
    while answers:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = next(works[number]) if answer is None else works[number].send(answer)
            except StopIteration as done:
                outcomes[number] = done.value
        results = iter((yield [request for requests in asked.values() for request in requests]) if asked else ())
        answers = {number: [next(results) for _ in requests] for number, requests in asked.items()}
    return [outcomes[number] for number in range(len(works))]


def together(
    works: Sequence[Work[Request, Outcome]], perform: Callable[[list[Request]], Iterable[Array]]
) -> list[Outcome]:
    work = side_by_side(works)
    try:
        requests = next(work)
        while True:
            requests = work.send(list(perform(requests)))
    except StopIteration as done:
        return list(done.value)
