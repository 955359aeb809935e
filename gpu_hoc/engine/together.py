"""Runs the marches that many contracts ask for, together.

A contract's work is a generator. It yields a list of requests, and is sent their results. So each reads as if it
were alone, and yet all share their launches.
"""

from collections.abc import Callable, Generator, Iterable, Sequence
from typing import TypeVar

from ..support.checks import Array

Request = TypeVar("Request")
Outcome = TypeVar("Outcome")


def together(
    works: Sequence[Generator[list[Request], list[Array], Outcome]], perform: Callable[[list[Request]], Iterable[Array]]
) -> list[Outcome]:
    outcomes: dict[int, Outcome] = {}
    answers: dict[int, list[Array] | None] = dict.fromkeys(range(len(works)))
    while answers:
        asked = {}
        for number, answer in answers.items():
            try:
                asked[number] = next(works[number]) if answer is None else works[number].send(answer)
            except StopIteration as done:
                outcomes[number] = done.value
        results = iter(perform([request for requests in asked.values() for request in requests]))
        answers = {number: [next(results) for _ in requests] for number, requests in asked.items()}
    return [outcomes[number] for number in range(len(works))]
