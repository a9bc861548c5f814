"""Each example, run at a small size."""

import os
import re
import runpy
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import special

import npri_jax as npri
from tests.support.paths import ROOT

EXAMPLES = ROOT / "examples"


def run(name, *arguments, **environment):
    command = [
        sys.executable,
        "-W",
        "error::RuntimeWarning",
        EXAMPLES / name,
        *map(str, arguments),
    ]
    return subprocess.check_output(command, text=True, env=os.environ | environment)


def figures(output):
    return {
        name: float(value)
        for name, value in re.findall(r"^(.+) (-?[0-9.]+)$", output, re.MULTILINE)
    }


@pytest.mark.heavy
def test_sharded_study(tmp_path):
    output = run(
        "sharded_study.py",
        "--replicates",
        1001,
        "--checkpoint",
        tmp_path / "c",
        JAX_NUM_CPU_DEVICES="2",
        JAX_PLATFORMS="cpu",
    )
    assert output.startswith("2 device(s)")
    assert len(re.findall(r"^(gini|mth-gini:5) +[0-9]+ ", output, re.MULTILINE)) == 12


@pytest.mark.slow
def test_batch_vmap():
    p, value, mean, error = np.loadtxt(
        run("batch_vmap.py", "--samples", 300).splitlines()[1:]
    ).T
    assert len(p) == 4
    assert (abs(mean - value) < 4 * error).all()


@pytest.mark.slow
def test_custom_kernel():
    found = figures(run("custom_kernel.py", "--n", 500))
    assert found["population value"] == pytest.approx(
        1 - special.gamma(2.5) ** 2 / 2, abs=1e-6
    )
    assert (
        abs(found["estimate"] - found["population value"])
        < 4 * found["exact standard error"]
    )


@pytest.mark.heavy
def test_custom_population():
    tables = run("custom_population.py", "--replicates", 3000).split("\n\n")[1:]
    assert [table.splitlines()[0] for table in tables] == [
        "Mixture(rich=0.0)",
        "Mixture(rich=0.05)",
    ]
    pure, mixed = (table.splitlines()[3].split() for table in tables)
    assert abs(float(pure[3])) < 4 * float(pure[4])
    assert float(mixed[3]) < -4 * float(mixed[4])


@pytest.mark.heavy
def test_the_manuals_race_is_the_examples():
    table = run("race_estimators.py").partition("\n\n")[2]
    assert table.count("\n") == 20
    assert table in (EXAMPLES.parent / "docs" / "estimators.md").read_text(
        encoding="utf-8"
    )


@pytest.mark.slow
def test_tax_schedule():
    found = figures(run("tax_schedule.py", "--n", 500))
    assert (found["Gini after tax"], found["revenue"]) == (0.3, 0.2)


@pytest.mark.slow
def test_rmse_gradient():
    found = figures(run("rmse_gradient.py", "--replicates", 20_000))
    assert (
        abs(found["simulated"] - found["exact"])
        < 4 * found["mcse"]
        < abs(found["exact"]) / 4
    )


@pytest.mark.heavy
def test_americas_gdp_on_a_simulated_download(tmp_path):
    codes = runpy.run_path(str(EXAMPLES / "americas_gdp.py"))["ECONOMIES"].split()
    frame = pd.DataFrame(
        {"Entity": "x", "Code": [*codes, "FRA", "USA"], "Year": [2023] * 35 + [2022]}
    )
    frame["GDP per capita"] = npri.Gamma(3, 1e-4).sample(0, 36)
    frame.to_csv(tmp_path / "gdp.csv", index=False)
    output = run("americas_gdp.py", tmp_path / "gdp.csv", "--out", tmp_path)
    assert f"gini   {npri.estimate(npri.Gini(), frame.iloc[:34, 3]):.4f}" in output
    assert all(
        word in output for word in ("n = 34", "inferred", "release", "Anderson-Darling")
    )
    assert (tmp_path / "diagnostics.png").read_bytes().startswith(b"\x89PNG")
    assert '"choropleth"' in (tmp_path / "map.html").read_text(encoding="utf-8")


PAPER = "0.3286", "0.1544", "0.2773", "0.2635", "shape 2.876, rate 0.120"


@pytest.mark.slow
def test_americas_gdp_needs_no_download(tmp_path):
    output = run("americas_gdp.py", "--out", tmp_path)
    assert all(
        text in output
        for text in (*PAPER, "World Bank via Our World in Data, CC BY 4.0")
    )


def test_the_shipped_figures_are_those_of_the_papers_release(outside_data):
    read = runpy.run_path(str(EXAMPLES / "americas_gdp.py"))["read_sample"]
    ours = read(EXAMPLES / "americas_gdp_2023.csv")
    download = read(outside_data("owid_gdp_2025-04.csv"))
    assert ours.to_numpy().tolist() == download.to_numpy().tolist()


@pytest.mark.slow
def test_zenga():
    found = figures(run("zenga.py"))
    assert 0 < found["standard error"] < 0.01
    error = found["estimate"] - found["population value"]
    assert abs(error) < 4 * found["standard error"]


@pytest.mark.slow
def test_gini_penalty():
    found = figures(run("gini_penalty.py"))
    assert found["empty groups in a minibatch, on average"] > 5
    penalized, free = (f"{word} the penalty" for word in ("with", "without"))
    assert found[f"mean Gini {penalized}"] < found[f"mean Gini {free}"] - 0.05
    assert found[f"squared error {free}"] < found[f"squared error {penalized}"]
