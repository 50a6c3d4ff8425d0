"""Ambiguities that only the user can settle, asked all at once."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, TypeVar

from .._errors import InputError

Answer = dict[str, str | None]
_Result = TypeVar("_Result")
# Each answer costs a further reading of the file.
_MOST_ANSWERS = 4


class Question(InputError):
    """The input can be read in several ways.

    Attributes:
        answers: For each way, the options that choose it. `None` withdraws an option.
    """

    def __init__(self, message: str, answers: Iterable[Answer] = ()) -> None:
        super().__init__(message)
        self.answers = list(answers)


def either(name: str, values: Iterable[str]) -> list[Answer]:
    return [{name: value} for value in values]


def asking_once(read: Callable[..., _Result], options: Mapping[str, Any]) -> _Result:
    """Call `read`. If it asks, also find what it would ask next, and the answers that work."""
    try:
        return read(**options)
    except Question as question:
        messages, answers = [str(question)], question.answers
    outcomes = [_follow(read, options, answer) for answer in answers[:_MOST_ANSWERS]]
    working = [(answer, met) for answer, met in outcomes if answer is not None]
    for _, met in working or outcomes[:1]:
        messages += met
    raise Question("\n".join(dict.fromkeys(messages)), [answer for answer, _ in working])


def _follow(
    read: Callable[..., Any], options: Mapping[str, Any], answer: Answer
) -> tuple[Answer | None, list[str]]:
    """An answer completed with the likeliest to each later question, and the messages met."""
    met = []
    while True:
        try:
            read(**{**options, **answer})
        except InputError as error:
            met.append(str(error))
            further = error.answers[:1] if isinstance(error, Question) else []
            if not further or further[0].keys() <= answer.keys():
                return None, met
            answer = answer | further[0]
        else:
            return answer, met
