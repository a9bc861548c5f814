"""The names of the covariates that the library itself gives a meaning to."""

GROUPS = "groups"
"""Each position's group, numbered from 0."""

RANK = "rank_by"
"""What the positions are ranked by. Only its order and its ties count."""

_SOURCE = "source "


def source_name(number: int) -> str:
    """Of one of the amounts that add up to the values, numbered from 0."""
    return f"{_SOURCE}{number}"


def is_amount(name: str) -> bool:
    """Whether it is in the unit of the values, and so must be scaled with them."""
    return name.startswith(_SOURCE)
