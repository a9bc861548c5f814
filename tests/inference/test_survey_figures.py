"""Figures from R's survey, convey and laeken on their own data, which the project may
not redistribute."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri

GINI = npri.Gini()
THEIL = npri.Theil()
read = functools.cache(pd.read_csv)


@pytest.fixture
def figure(outside_data):
    return lambda name: (
        read(outside_data("r_reference.csv"))
        .set_index("id")
        .loc[name, ["value", "se"]]
        .to_numpy(float)
    )


@pytest.fixture
def eu(outside_data):
    data = read(outside_data("eusilc.csv"))
    return data, npri.Design(data.rb050, data.db030, data.db040)


def pair(index, x, **options):
    result = npri.confidence_interval(
        index, x, **{"method": "delta", "unbiased": False} | options
    )
    return np.array([result.estimate, result.standard_error])


def test_entropies_in_the_domain_of_positive_incomes(eu, figure):
    data, design = eu
    options = {"design": design, "domain": data.eqIncome > 0}
    for a in (0, 1, 2):
        assert_allclose(
            pair(npri.GeneralizedEntropy(a), data.eqIncome, **options),
            figure(f"eu/ge{a}"),
            rtol=1e-8,
        )
        for column in ("db040", "rb090"):
            result = npri.decompose(
                npri.GeneralizedEntropy(a),
                data.eqIncome,
                data[column],
                method="delta",
                **options,
            )
            for name in ("total", "within", "between"):
                assert_allclose(
                    list(vars(getattr(result, name)).values()),
                    figure(f"dec/eu/{column}/{a}:{name}"),
                    rtol=1e-8,
                )
    for e in (0.5, 1, 2):
        assert_allclose(
            pair(npri.Atkinson(e), data.eqIncome, **options),
            figure(f"eu/atk{e}"),
            rtol=1e-8,
        )
    assert_allclose(
        pair(npri.CoefficientOfVariation(), data.eqIncome, design=design),
        figure("eu/cv"),
        rtol=1e-8,
    )


def test_shares(eu, figure):
    data, design = eu
    indices = {
        f"lorenz:L({p})": npri.Share(0, p) for p in (*np.arange(1, 10) / 10, 0.99)
    }
    indices |= {
        "qsr-lorenz": npri.ShareRatio(0.2, 0.2),
        "palma-lorenz": npri.Palma(),
        "top10": npri.Share(0.9, 1),
    }
    for name, index in indices.items():
        ratios = pair(index, data.eqIncome, design=design) / figure(f"eu/{name}")
        assert (abs(ratios - 1) < [1e-8, 0.005]).all(), name
    for name, index in (("hoover", npri.Hoover()), ("laeken-gini", GINI)):
        assert_allclose(
            npri.estimate(index, data.eqIncome, design=design, unbiased=False),
            figure(f"eu/{name}")[0],
            rtol=1e-8,
        )


def test_domains_and_their_differences(eu, figure):
    """convey's Gini adds Σ w (w - 1) x / (Σw Σwx), so its errors differ, and most in
    small domains."""
    data, design = eu
    female = data.rb090 == "female"
    vienna = data.db040 == "Vienna"
    x = data.eqIncome
    masks = {
        "female": female,
        "male": ~female,
        "age65": data.age >= 65,
        "child": data.age < 16,
        "hsize1": data.hsize == 1,
    }
    for name, mask in (
        masks
        | {"vienna": vienna, "viennaF": vienna & female, "hsize7": data.hsize >= 7}
    ).items():
        (value, error), w = pair(GINI, x, design=design, domain=mask), data.rb050[mask]
        assert_allclose(
            value + (w * (w - 1)) @ x[mask] / (w.sum() * (w @ x[mask])),
            figure(f"dom/eu/{name}")[0],
            rtol=1e-8,
        )
        assert_allclose(
            error,
            figure(f"dom/eu/{name}")[1],
            rtol=0.02 if mask.sum() > 500 else 0.1,
            err_msg=name,
        )
    assert_allclose(
        pair(GINI, data.py010n, design=design, nan_policy="omit")[1],
        figure("dom/eu/py010n")[1],
        rtol=0.02,
    )
    for name, mask in (("female-male", female), ("child-adult", masks["child"])):
        for method in ("delta", "jackknife"):
            result = npri.compare(
                GINI, x, x, design=design, domain=(mask, ~mask), method=method
            )
            assert_allclose(
                result.standard_error, figure(f"diff/eu/{name}")[1], rtol=0.02
            )
    half = npri.Design(data.rb050, data.db030, data.db040, fpc=0.5)
    assert_allclose(pair(GINI, x, design=half)[1], figure("fpc/EUF/gini")[1], rtol=0.02)


def test_schools(outside_data, figure):
    strat = read(outside_data("apistrat.csv"))
    clus = read(outside_data("apiclus1.csv"))
    for name, data, labels in (
        ("ST", strat, {"strata": strat.stype}),
        ("CL", clus, {"clusters": clus.dnum}),
    ):
        for suffix, fpc in (("", None), ("F", data.fpc)):
            found = pair(
                THEIL, data.enroll, design=npri.Design(data.pw, fpc=fpc, **labels)
            )
            assert_allclose(found, figure(f"fpc/{name}{suffix}/ge1"), rtol=1e-8)
    assert_allclose(
        npri.standard_error(GINI, clus.enroll, weights=clus.pw, clusters=clus.dnum),
        0.04067390,
        atol=5e-9,
    )
    for name, options in (("jk1", {"kind": "jk1"}), ("boot", {"scale": 0.02186588921})):
        replicates = read(outside_data(f"rep_{name}.csv")).filter(regex=r"^r\d")
        for statistic in ("plug", "plug-mse", "ustat", "ge1"):
            design = npri.ReplicateDesign(
                clus.pw, replicates, mse="mse" in statistic, **options
            )
            found = pair(
                THEIL if statistic == "ge1" else GINI,
                clus.enroll,
                design=design,
                method="jackknife",
                unbiased=statistic == "ustat",
            )
            assert_allclose(found, figure(f"rep/{name}/{statistic}"), rtol=1e-8)
