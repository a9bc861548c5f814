"""Totals that a column of codes shows: 05 begins 051 and 05111, and DE1 begins DE11.
Means show in no other way."""

import math
import re

import pandas as pd

_MOST = 0.8
"""The fraction of the rows that must have a code of their own and nest, and of the
wholes that must fit their parts."""


def _is_serial(codes: list[str]) -> bool:
    """Whether they count the rows, as 1, 2, …, 10, 11 do, or R1, R2 and so on.

    Those begin with one another by chance.
    """
    prefixes = set()
    numbers = []
    for code in codes:
        match = re.fullmatch(r"([^0-9]*)([1-9][0-9]*)", code)
        if match is None:
            return False
        prefixes.add(match[1])
        numbers.append(int(match[2]))
    # Serial numbers use a good part of their range, and nested codes very little.
    return len(prefixes) == 1 and 5 * len(codes) > max(numbers)


def _parts_by_whole(codes: list[str]) -> dict[str, list[str]]:
    """Each code is a part of the longest other one that begins it."""
    known = set(codes)
    parts: dict[str, list[str]] = {}
    for code in codes:
        beginnings = (code[:length] for length in range(len(code) - 1, 0, -1))
        if whole := next(filter(known.__contains__, beginnings), None):
            parts.setdefault(whole, []).append(code)
    return parts


def _fits(value: float, parts: list[float], is_beside: bool) -> bool:
    """Whether a value can be the whole of these parts.

    It is their sum. Or else it is their mean, and so lies within their range; that is
    weak evidence, so it must then stand beside them too.
    """
    if any(map(math.isnan, [value, *parts])):
        return is_beside
    is_sum = math.isclose(value, sum(parts), rel_tol=0.01)
    return is_sum or (is_beside and min(parts) <= value <= max(parts))


def wholes(cells: pd.Series, values: pd.Series) -> pd.Index:
    """The rows whose code begins those of others that have a value."""
    none = cells.index[:0]
    is_own_code = (cells != "") & ~cells.duplicated(keep=False)
    cells = cells[is_own_code].astype(str)
    most_have_one = len(cells) >= max(_MOST * len(values), 1)
    if not most_have_one or not cells.str.fullmatch(r"[0-9A-Z._-]{1,16}").all():
        return none

    codes = cells.tolist()
    parts = _parts_by_whole(codes)
    related = {code for whole, own in parts.items() for code in (whole, *own)}
    most_nest = len(related) >= _MOST * len(codes)
    split_wholes = sum(len(own) > 1 for own in parts.values())
    if not most_nest or split_wholes < 2 or _is_serial(codes):
        return none

    place_of = {code: place for place, code in enumerate(codes)}
    value_of = dict(zip(codes, values[cells.index], strict=True))

    def fits(whole: str) -> bool:
        neighbours = codes[max(place_of[whole] - 1, 0) : place_of[whole] + 2]
        is_beside = any(code != whole and code.startswith(whole) for code in neighbours)
        return _fits(
            value_of[whole], [value_of[code] for code in parts[whole]], is_beside
        )

    def has_valued_part(whole: str) -> bool:
        return any(
            not math.isnan(value_of[code]) or has_valued_part(code)
            for code in parts.get(whole, [])
        )

    if sum(map(fits, parts)) < _MOST * len(parts):
        return none
    found = list(filter(has_valued_part, parts))
    # The whole country may then have letters, as Germany has DG.
    if all(code.isdecimal() for code in related):
        found += [code for code in (codes[0], codes[-1]) if code.isalpha()]
    return cells.index[sorted(place_of[code] for code in found)]
