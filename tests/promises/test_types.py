import re
from pathlib import Path

import mypy.api
import pytest

PROGRAM = Path(__file__).with_name("typed_program.py")


@pytest.mark.slow
def test_the_type_checker_finds_each_planted_mistake_and_no_other(monkeypatch):
    monkeypatch.chdir(PROGRAM.parents[1])
    report = mypy.api.run([str(PROGRAM)])[0]
    planted = {
        i
        for i, line in enumerate(PROGRAM.read_text().splitlines(), 1)
        if line.endswith("# mistake")
    }
    assert len(planted) > 20
    assert {
        int(line) for line in re.findall(r"typed_program.py:(\d+): error", report)
    } == planted, report
