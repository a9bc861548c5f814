"""A column as labels, for groups, filters and designs."""

import collections
import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from npri_jax._files.cells import INVISIBLE, PLAIN, TEXT, cell_text

ValueLabels = Mapping[str, str]
"""From the text of each stored code to its label."""
_INVISIBLE = str.maketrans("", "", INVISIBLE)
_NO_VALUE = re.compile(
    r"^\W*(n\W*a|nan|null|d\W*k|n\W*i\W*u|n\W*r|\.+)\W*$"
    r"|missing|refus|unknown|not in universe|\bn\.i\.u|no answer"
    r"|no(n-?| )response|(don.?t|do not|does not|doesn.t) know"
    r"|inapplicable|does not apply"
    r"|not (applicable|available|stated|reported|asked|known|ascertained|answered)",
    re.IGNORECASE,
)
_UPPER_BOUND = re.compile(
    r"top.?cod|\b(or|and) (more|over|above|higher|greater|up)\b"
    r"|\b(more than|greater than|at least|over|above)\W+[0-9]"
    r"|[0-9] ?\+|[>≥]=?\W*[0-9]|und mehr|oder mehr|以上",
    re.IGNORECASE,
)
_LOWER_BOUND = re.compile(
    r"bottom.?cod|\b(or|and) (less|under|below|lower)\b"
    r"|\b(less than|at most|up to|under|below)\W+[0-9]|[<≤]=?\W*[0-9]",
    re.IGNORECASE,
)


def _is_amount(code: str, label: str) -> bool:
    """Whether the code is about as large as a figure in its label. 9998 for "500 or
    more" is no amount."""
    figures = [
        float(re.sub("[, ]", "", text))
        for text in re.findall(r"[0-9]+(?:[, ][0-9]{3})*(?:\.[0-9]+)?", label)
    ]
    if not re.fullmatch(PLAIN, code):
        return False
    return not figures or any(
        abs(abs(float(code)) - figure) <= max(1, figure / 100) for figure in figures
    )


def is_top_code(code: str, label: str) -> bool:
    """Whether a labelled value stands for itself or anything larger."""
    return bool(_UPPER_BOUND.search(label)) and _is_amount(code, label)


def means_missing(code: str, label: str) -> bool:
    """Of a labelled value.

    "None" does not: it labels an income of zero. Nor does a bound, as in "500 or more
    (exact amount unknown)".
    """
    is_bound = bool(
        _UPPER_BOUND.search(label) or _LOWER_BOUND.search(label)
    ) and _is_amount(code, label)
    return bool(_NO_VALUE.search(label)) and not is_bound


def _trimmed(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.translate(_INVISIBLE).split()))


def labels(column: pd.Series, names: ValueLabels | None = None) -> pd.Series:
    """Trimmed text, as sorted categories; an empty cell gives the empty string. Codes
    that share a name stay apart."""
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, distinct = pd.factorize(column.map(cell_text))
    is_simple = distinct.dtype.kind in "iu" or distinct.dtype == TEXT
    # A float32 keeps its own digits.
    values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
    texts = pd.Series(
        distinct if is_simple else list(map(cell_text, values)), dtype=TEXT
    )
    odd = ~texts.str.fullmatch("[!-~]+(?: [!-~]+)*")
    texts = texts.mask(odd, texts[odd].map(_trimmed)) if odd.any() else texts
    if names:
        uses = collections.Counter(names.values())
        shown = {
            code: _trimmed(name) + f" ({code})" * (uses[name] > 1) or code
            for code, name in names.items()
        }
        texts = texts.map(lambda code: shown.get(code, code))
    ranks, categories = pd.factorize(
        pd.concat([texts.astype(TEXT), pd.Series([""], dtype=TEXT)]), sort=True
    )
    return pd.Series(
        pd.Categorical.from_codes(np.asarray(ranks)[codes], categories), column.index
    )
