"""Whether two outputs of one block of the manual agree, though their draws differ."""

import math
import re
from collections.abc import Iterator

_NUMBER = r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]\d+)?"
_ROW = re.compile(rf"^\S.*?((?: +{_NUMBER}){{8}})( +!)?$", re.M)
_ESTIMATE = re.compile(rf"({_NUMBER}) ± ({_NUMBER})")
_OF_THE_RUN = re.compile(
    rf"(?:(?<=acceptance )|(?<=% within )){_NUMBER}"
    rf"|{_NUMBER}(?= steps a draw| round trips| divergences)"
)
_WARNING = re.compile(r"^\w*Warning: .*(?:\n  .*)*", re.M)

_ERRORS = 5
_FACTOR = 3
_LAST_DIGITS = 3


def differences(shown: str, printed: str) -> list[str]:
    """Each way in which the outputs differ by more than chance explains."""
    if _form(shown) != _form(printed):
        return [f"The page shows\n{shown}\nbut its code prints\n{printed}"]
    return [
        f"The page shows {a:g} where its code prints {b:g}, in\n{printed}"
        for (a, slack), (b, other) in zip(_numbers(shown), _numbers(printed), strict=True)
        if not abs(a - b) <= math.hypot(slack, other)
    ]


def _form(text: str) -> list[str]:
    return re.sub(_NUMBER, "#", text).split()


def _numbers(text: str) -> Iterator[tuple[float, float]]:
    """Each number, and its share of the difference that is allowed between two runs."""
    # The figures in a warning, and in the rows that it marks, are those of a failed run.
    text = _WARNING.sub("", text)
    for row, doubtful in _ROW.findall(text):
        if not doubtful:
            mean, sd, lower, upper, mcse, bulk, tail, r_hat = map(_value, row.split())
            error_of_sd = 2 * sd / math.sqrt(tail)  # for a kurtosis of up to 17
            yield from [(mean, _ERRORS * mcse), (sd, _ERRORS * error_of_sd), (r_hat, 0.01)]
            yield from ((end, 2 * _ERRORS * error_of_sd) for end in (lower, upper))
            yield from map(_roughly, (mcse, bulk, tail))
    text = _ROW.sub("", text)
    for value, error in _ESTIMATE.findall(text):
        yield _value(value), _ERRORS * _value(error) + _last_digit(value)
        yield _roughly(_value(error))
    text = _ESTIMATE.sub("", text)
    yield from (_roughly(_value(number)) for number in _OF_THE_RUN.findall(text))
    for number in re.findall(_NUMBER, _OF_THE_RUN.sub("", text)):
        yield _value(number), 1.001 * _LAST_DIGITS * _last_digit(number) / math.sqrt(2)


def _roughly(value: float) -> tuple[float, float]:
    """With such shares, two values agree if neither is over `_FACTOR` times the other."""
    return value, value * (_FACTOR - 1) / math.hypot(_FACTOR, 1)


def _value(number: str) -> float:
    return float(number.replace(",", ""))


def _last_digit(number: str) -> float:
    """The unit of a number's last decimal place; 0 for a whole number."""
    digits, _, exponent = number.partition("e")
    return 10.0 ** (int(exponent or 0) - len(digits.partition(".")[2])) if "." in digits else 0.0
