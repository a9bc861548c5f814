"""Programs written against a release keep working, with the same numbers. See also test_checkpoints.py."""

import json
from pathlib import Path

import pytest

from tests import release
from tests.processes import assert_same_table

RECORDS = sorted(Path(__file__).with_name("data").glob("release-*.json"))
assert RECORDS
CORRECTED = {("survey intervals", "standard_error")}
"""The jackknife of 73368ea did not delete clusters. test_surveys.py holds today's against R."""


@pytest.fixture(params=RECORDS, ids=lambda path: path.stem)
def released(request):
    return json.loads(request.param.read_text())


def test_released_calls_keep_their_meaning(released):
    current = release.interface()
    for name, before in released["interface"].items():
        assert name in current
        if before is None:
            continue
        positional = [argument for argument in before if argument[1] != "KEYWORD_ONLY"]
        assert current[name][: len(positional)] == positional, name
        assert all(argument in current[name] for argument in before), name
        assert all(argument[2] is not None for argument in current[name] if argument not in before), name


def test_released_flags_remain(released):
    current = release.flags()
    for flag, (was_required, *rest) in released["flags"].items():
        assert current[flag][1:] == rest, flag
        assert was_required or not current[flag][0], flag
    assert not [flag for flag, (required, *_) in current.items() if required and flag not in released["flags"]]


@pytest.mark.parametrize("name", release.SEEDED)
def test_seeded_results_stay_the_same(released, name):
    expected = released["seeded"][name]
    expected = [{column: row[column] for column in row if (name, column) not in CORRECTED} for row in expected]
    rows = [{column: row[column] for column in expected[0]} for row in release.SEEDED[name]()]
    assert_same_table(rows, expected, rtol=1e-9)
