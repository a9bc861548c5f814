"""A column as labels, for groups, filters and designs."""

import collections
import re
import unicodedata
from collections.abc import Mapping

import numpy as np
import pandas as pd

from npri_jax._app.files.cells import INVISIBLE, PLAIN, TEXT, cell_text

ValueLabels = Mapping[str, str]
"""From the text of each stored code to its label."""
_INVISIBLE = str.maketrans("", "", INVISIBLE)
# The wording of value labels in surveys: for a code that is no answer, and for one that
# stands for everything above it, or below it.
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


def figures_in(label: str) -> list[float]:
    written = re.findall(r"[0-9]+(?:[, ][0-9]{3})*(?:\.[0-9]+)?", label)
    return [float(re.sub("[, ]", "", text)) for text in written]


def _is_amount(code: str, label: str) -> bool:
    """Whether the code is within 1% of a figure in its label, if the label has any.

    9998 for "500 or more" is no amount.
    """
    if not re.fullmatch(PLAIN, code):
        return False
    figures = figures_in(label)
    size = abs(float(code))
    return not figures or any(
        abs(size - figure) <= max(1, figure / 100) for figure in figures
    )


def is_top_code(code: str, label: str) -> bool:
    """Whether a labelled value stands for itself or anything larger."""
    return bool(_UPPER_BOUND.search(label)) and _is_amount(code, label)


def means_missing(code: str, label: str) -> bool:
    """Whether a labelled value stands for no answer.

    "None" does not: it labels an income of zero. Nor does a bound, as in "500 or more
    (exact amount unknown)".
    """
    names_a_bound = _UPPER_BOUND.search(label) or _LOWER_BOUND.search(label)
    if names_a_bound and _is_amount(code, label):
        return False
    return bool(_NO_VALUE.search(label))


def _trimmed(text: str) -> str:
    return unicodedata.normalize("NFC", " ".join(text.translate(_INVISIBLE).split()))


def _as_text(distinct: pd.Index) -> pd.Series:
    if distinct.dtype.kind in "iu" or distinct.dtype == TEXT:
        texts = pd.Series(distinct, dtype=TEXT)
    else:
        # Through NumPy, a float32 keeps its own digits.
        values = distinct.to_numpy() if distinct.dtype.kind == "f" else distinct
        texts = pd.Series(list(map(cell_text, values)), dtype=TEXT)
    # Trimming is slow, and ASCII words with single spaces between them need none.
    is_untidy = ~texts.str.fullmatch("[!-~]+(?: [!-~]+)*")
    if is_untidy.any():
        texts = texts.mask(is_untidy, texts[is_untidy].map(_trimmed))
    return texts


def _shown_names(names: ValueLabels) -> dict[str, str]:
    """Codes that share a label stay apart, as each shows its code too."""
    uses = collections.Counter(names.values())
    shown = {}
    for code, name in names.items():
        suffix = f" ({code})" if uses[name] > 1 else ""
        shown[code] = (_trimmed(name) + suffix) or code
    return shown


def labels(column: pd.Series, names: ValueLabels | None = None) -> pd.Series:
    """The column as trimmed text, in sorted categories. An empty cell gives ""."""
    # Only the distinct values are turned into text.
    try:
        codes, distinct = pd.factorize(column)
    except (TypeError, NotImplementedError):  # cells that hold lists
        codes, distinct = pd.factorize(column.map(cell_text))
    texts = _as_text(distinct)
    if names:
        shown = _shown_names(names)
        texts = texts.map(lambda code: shown.get(code, code))

    # A missing cell has the code -1, and so takes the empty text that comes last.
    texts = pd.concat([texts.astype(TEXT), pd.Series([""], dtype=TEXT)])
    ranks, categories = pd.factorize(texts, sort=True)
    categorical = pd.Categorical.from_codes(np.asarray(ranks)[codes], categories)
    return pd.Series(categorical, column.index)
