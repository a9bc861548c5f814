"""Numbers and labels from the text of cells."""

import numbers
import re
import unicodedata

import numpy as np
import pandas as pd

from npri_jax._errors import InputError

TEXT = pd.StringDtype("pyarrow")
_MARKS = r"na n/a n.a. n.a nan -nan null none nil missing <na> #n/a #na #null! \n . .. ... - -- --- – — ? :"
_STATA_MARKS = [f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"]
MISSING = frozenset(["", *_MARKS.split(), *_STATA_MARKS])
_CODES = "USD|EUR|GBP|CHF|JPY|CNY|INR|BRL|CAD|AUD|NZD|MXN|ARS|CLP|COP|ZAR|SEK|NOK|DKK|PLN|CZK|HUF|RUB|TRY|KRW"
_CURRENCY = f"(?:[A-Z]{{0,3}}[$€£¥₹₽₩₺₪₫₴₦₱฿]|{_CODES}|kr\\.?|zł|Kč|Ft|Fr\\.|Rs\\.?|円|元)"
_INVISIBLE = "[\u200b\u200e\u200f\u202a-\u202e\u2060\ufeff]"
_PLAIN = r"[+-]?(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][+-]?[0-9]+)?"


def _grammar(point: str, group: str) -> str:
    """Groups are of three digits or, as in India, of two before the last."""
    grouped = "|".join(f"[1-9][0-9]{{0,2}}(?:{mark}[0-9]{{3}})+" for mark in (group, " ", "['’]"))
    whole = f"(?:[0-9]+|{grouped}|[1-9][0-9]?(?:{group}[0-9]{{2}})+{group}[0-9]{{3}})"
    return f"[+-]?(?:{whole}(?:{point}[0-9]*)?|{point}[0-9]+)(?:[eE][+-]?[0-9]+)?"


_GRAMMARS = {".": _grammar(r"\.", ","), ",": _grammar(",", r"\.")}
_DRESSING = (
    (r'^="(.*)"$', r"\1"),  # how spreadsheets protect a number as text
    (r"^'|'$", ""),
    ("−", "-"),
    (r"^\((.*)\)$", r"-\1"),
    (f"^([+-]?) ?{_CURRENCY} *", r"\1"),
    (f" *{_CURRENCY}$", ""),
    (r"([0-9][.,])[-–]$", r"\1"),
)


def tidy(text: str) -> str:
    return " ".join(re.sub(_INVISIBLE, "", unicodedata.normalize("NFKC", text)).split())


def is_missing(text: str) -> bool:
    return tidy(text).lower() in MISSING


def is_number(text: str) -> bool:
    """Under either decimal mark."""
    text = tidy(text)
    for pattern, replacement in _DRESSING:
        text = re.sub(pattern, replacement, text)
    return any(re.fullmatch(grammar, text) for grammar in _GRAMMARS.values())


def cell_text(value: object) -> str:
    if value is None or value is pd.NA or value != value:
        return ""
    return str(value).removesuffix(".0") if isinstance(value, float | np.floating) else str(value)


def labels(column: pd.Series) -> pd.Series:
    """Each cell as trimmed text; an empty cell gives the empty string."""
    codes, distinct = pd.factorize(column)
    texts = [unicodedata.normalize("NFC", " ".join(re.sub(_INVISIBLE, "", cell_text(v)).split())) for v in distinct]
    return pd.Series(pd.array([*texts, ""], TEXT).take(codes), column.index)


def _first(name: str, column: pd.Series, flags: pd.Series) -> str:
    row = flags.idxmax()
    text = str(column[row])
    return f"Column {name!r}, row {row}: {text[:60] + '...' * (len(text) > 60)!r}"


def refuse_cells(name: str, column: pd.Series, flags: pd.Series, complaint: str) -> None:
    if flags.any():
        more = f" ({flags.sum():,} such cells in all)" if flags.sum() > 1 else ""
        raise InputError(f"{_first(name, column, flags)} {complaint}{more}.")


def _decimal_mark(name: str, column: pd.Series, text: pd.Series, continental: bool) -> str:
    """From the cells that can be read in one way only."""
    point, comma = (text.str.fullmatch(grammar) for grammar in _GRAMMARS.values())
    for_point, for_comma = (point & ~comma).sum(), (comma & ~point).sum()
    if for_point or for_comma:
        return "." if for_point >= for_comma else ","
    # Three digits after a point are decimals, unless semicolons, euros or values like 950 beside them cast doubt.
    doubtful = continental or text.str.fullmatch("[1-9][0-9][0-9]").any()
    either = point & text.str.contains("[,.]" if doubtful else ",")
    if either.any():
        raise InputError(
            f"{_first(name, column, either)} is ambiguous: its mark may set off thousands or decimals, and no "
            "other cell settles it. Say which is the decimal mark: --decimal . or --decimal ,"
        )
    return "."


def _parse(name: str, column: pd.Series, wanted: pd.Index, decimal: str | None, continental: bool) -> pd.Series:
    text = column.astype(TEXT).fillna("").str.strip()
    odd = ~text.str.fullmatch(_PLAIN)
    if odd.any():
        text[odd] = text[odd].str.normalize("NFKC").str.replace(_INVISIBLE, "", regex=True).str.strip()
        text = text[~(odd & text.str.lower().isin(MISSING))]
        odd = odd[text.index]
    currencies = []
    if odd.any():
        shapes = text[odd & text.index.isin(wanted)].str.replace("[0-9 .,'’+()-]", "", regex=True).unique()
        currencies = sorted(shape for shape in shapes if re.fullmatch(_CURRENCY, shape))
        if len(currencies) > 1:
            raise InputError(f"Column {name!r} mixes currencies ({', '.join(currencies)}). Convert them to one.")
        for pattern, replacement in _DRESSING:
            text = text.str.replace(pattern, replacement, regex=True)
        text = text[~text.isin(MISSING)]  # an accounting format's "$ -"
    mark = decimal or _decimal_mark(name, column, text, continental or "€" in currencies)
    text = text[text.index.isin(wanted)]
    if odd.any() or mark == ",":
        complaint = "is not a number" + (f" with the decimal mark {mark!r}" if decimal or mark == "," else "")
        refuse_cells(name, column, ~text.str.fullmatch(_GRAMMARS[mark]), complaint)
        text = text.str.replace("[. '’]" if mark == "," else "[, '’]", "", regex=True).str.replace(",", ".")
    return pd.Series(text.astype("float64[pyarrow]").to_numpy(float), text.index).reindex(wanted)


def parse_numbers(name: str, column: pd.Series, wanted: pd.Index, decimal: str | None, continental: bool) -> pd.Series:
    """Floats for the `wanted` rows, with NaN where missing. All rows help to settle the decimal mark."""
    if column.dtype.kind in "fiu":
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index)[wanted]
    if column.dtype == TEXT:
        return _parse(name, column, wanted, decimal, continental)
    column = column.astype(object)
    typed = column.map(lambda v: isinstance(v, numbers.Number) and not isinstance(v, bool | complex)).astype(bool)
    parsed = _parse(name, column[~typed].map(cell_text), wanted, decimal, continental)
    return parsed.fillna(column[typed].astype(float))
