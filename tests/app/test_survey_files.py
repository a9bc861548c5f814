"""Replicate weights, imputations and designs as survey files hold them."""

import shlex

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends.numpy import thresholds
from tests.support.paths import DATA, FAULTS

GINI = npri.Gini()
FAY = (
    "--column income --weights w --replicate-kind fay --replicate-rho 0.5 --plug-in "
    "--interval jackknife"
)
IMPUTED = "--column income --imputations m --interval jackknife"
SURVEY = pd.read_csv(DATA / "survey" / "survey.csv")


def run(analyze, call):
    name, *arguments = shlex.split(call)
    return analyze(FAULTS / name, *arguments)


@pytest.mark.parametrize(
    ("call", "column", "expected", "said"),
    [
        (
            "fpc_no_weights.csv --column sales --strata stratum --fpc N --plug-in",
            "estimate",
            0.21868,
            "no --weights",
        ),
        (
            f"factors.csv {FAY} --replicate-weights f[0-9] --replicate-form factors",
            "standard_error",
            0.04534,
            "Read 4",
        ),
        (
            f"flag_column.csv {FAY} --replicate-weights repwtp*",
            "standard_error",
            0.04534,
            "'repwtp' is no replicate",
        ),
        (
            f"weight_among_replicates.csv {FAY} --replicate-weights rep*",
            "standard_error",
            0.04534,
            "'rep0' is no",
        ),
        (
            f"weight_among_replicates.csv {FAY} --replicate-weights rep* "
            "--replicate-weights rep0",
            "standard_error",
            0.04055,
            "Read 5",
        ),
        (
            f"scaled_replicates.csv {FAY} --replicate-weights r[0-9]",
            "standard_error",
            0.04534,
            "Read 4",
        ),
        (f"copy_zero.csv {IMPUTED}", "estimate", 0.38886, "it is the original"),
        (f"copy_zero.csv {IMPUTED}", "standard_error", 0.10670, "Copy '0' lacks 2"),
        (
            f"copy_zero.csv {IMPUTED} --clusters village",
            "estimate",
            0.38886,
            "it is the original",
        ),
        (
            f"copy_zero.csv {IMPUTED} --where m>0 --clusters village",
            "estimate",
            0.38886,
            "Used 90 rows",
        ),
    ],
)
def test_the_right_value_and_what_was_done_for_it(
    analyze, call, column, expected, said
):
    rows, notes = run(analyze, call)
    assert rows != 2, notes
    assert round(rows[0][column], 5) == expected
    assert said in notes


def test_factors_are_not_taken_for_weights(analyze):
    status, notes = run(analyze, f"factors.csv {FAY} --replicate-weights f[0-9]")
    assert (status, "--replicate-form factors" in notes) == (2, True)


def test_a_replicate_that_leaves_a_group_empty_is_left_out(analyze):
    flags = (
        "--column income --weights w --by group --replicate-weights r[0-9] "
        "--replicate-kind bootstrap --plug-in"
    )
    (row, _), _ = run(analyze, f"empty_replicate.csv {flags} --interval jackknife")
    assert (
        round(row["standard_error"], 5),
        "Left out 1 of the 6 replicates" in row["note"],
    ) == (0.00947, True)


def test_a_group_within_one_cluster_has_no_test(analyze):
    rows, _ = run(
        analyze,
        f"fay_one_psu.csv {FAY} --replicate-weights r[0-9] --by town --versus a",
    )
    assert [row["pvalue"] for row in rows] == [None] * 3
    assert (rows[1]["standard_error"], "in one cluster" in rows[1]["note"]) == (
        None,
        True,
    )


def test_rounded_weights_do_not_hide_a_single_cluster():
    weights = np.array([137.0, 211, 95, 180])
    design = npri.ReplicateDesign(
        weights, np.round(np.outer(weights, [1.5, 0.5, 0.5, 1.5])), kind="fay", rho=0.5
    )
    with pytest.raises(npri.InputError, match="one cluster"):
        npri.standard_error(GINI, [1, 2, 5, 9], design=design)


def test_a_difference_with_an_error_of_zero_has_no_test():
    frame = {"x": [1, 2, 9, 3, 4, 5], "g": list("aaabbb"), "w": [2.0, 3, 2, 3, 2, 3]}
    frame |= {f"r{k}": frame["w"] for k in (1, 2)}
    options = {"weights": "w", "replicate_weights": "r*", "replicate_kind": "brr"}
    row = npri.analyze(frame, "x", "gini", "g", versus="a", **options).rows()[1]
    assert (row["pvalue"], "no test" in row["note"]) == (None, True)


def jackknife_factors(strata, clusters):
    """A column for each cluster."""
    columns = []
    for stratum, cluster in sorted(set(zip(strata, clusters, strict=True))):
        size = clusters[strata == stratum].nunique()
        columns.append(
            np.where(strata == stratum, (clusters != cluster) * size / (size - 1), 1)
        )
    return np.transpose(columns)


@pytest.mark.parametrize("form", ["weights", "factors"])
def test_jkn_reads_its_strata_from_the_replicates(form):
    factors = jackknife_factors(SURVEY.merged, SURVEY.psu)
    matrix = (
        factors
        if form == "factors"
        else 1000 * factors * SURVEY.weight.to_numpy()[:, None]
    )
    frame = SURVEY[["income", "weight"]].join(pd.DataFrame(matrix).add_prefix("r"))
    options = {
        "replicate_weights": "r*",
        "replicate_kind": "jkn",
        "replicate_form": form,
        "replicate_mean": True,
    }
    (row,) = npri.analyze(frame, "income", "gini", weights="weight", **options).rows()
    design = npri.Design(SURVEY.weight, SURVEY.psu, SURVEY.merged)
    expected = npri.confidence_interval(
        GINI, SURVEY.income, design=design, method="jackknife"
    )
    assert_allclose(
        [row["standard_error"], row["low"]], [expected.standard_error, expected.low]
    )


def test_jkn_of_calibrated_weights_needs_its_scales():
    factors = jackknife_factors(SURVEY.merged, SURVEY.psu) * np.random.default_rng(
        0
    ).uniform(0.9, 1.1, (len(SURVEY), 15))
    frame = SURVEY[["income", "weight"]].join(
        pd.DataFrame(factors * SURVEY.weight.to_numpy()[:, None]).add_prefix("r")
    )

    def error(**options):
        rows = npri.analyze(
            frame, "income", "gini", weights="weight", replicate_weights="r*", **options
        ).rows()
        return rows[0]["standard_error"]

    with pytest.raises(npri.InputError, match="--replicate-rscales"):
        error(replicate_kind="jkn")
    assert error(replicate_kind="jk2") == error(replicate_scale=1)
    assert_allclose(
        error(replicate_kind="jkn", replicate_rscales=",".join(["0.25"] * 15)),
        error(replicate_scale=0.25),
    )


def test_weights_and_factors_are_told_apart():
    """Over surveys with few clusters or replicates, and weights that vary little or
    much, near 1 or far from it."""
    rng = np.random.default_rng(0)
    for _ in range(300):
        clusters = rng.integers(0, rng.choice([15, 100]), 400)
        spread = rng.choice([0.05, 0.5, 1.5])
        weights = (
            rng.choice([1, 300])
            * rng.lognormal(0, spread, 100)[clusters]
            * rng.lognormal(0, spread, 400)
        )
        factors = rng.poisson(1, (100, rng.choice([50, 200])))[clusters]
        factors = factors[:, factors.any(0)]
        npri.ReplicateDesign(weights, factors * weights[:, None], kind="bootstrap")
        if spread > 0.05:
            with pytest.raises(npri.InputError, match="seem to be factors"):
                npri.ReplicateDesign(weights, factors, kind="bootstrap")


@pytest.mark.parametrize("row", [0, 1234, 2999])
def test_every_row_of_a_large_matrix_of_replicates_is_checked(row):
    weights = np.linspace(1, 3, 3000)
    matrix = np.outer(weights, np.ones(80))
    assert len(matrix) > 3 * thresholds.numpy_rows(80)  # it is read in several tiles
    matrix[row, 7] = np.inf
    with pytest.raises(npri.InputError, match=rf"infinite value.*\({row}, 7\)"):
        npri.ReplicateDesign(weights, matrix, kind="sdr")


@pytest.mark.parametrize("rows", [0, 4])
def test_replicates_with_no_weight_are_refused(rows):
    with pytest.raises(npri.InputError, match="no positive total"):
        npri.ReplicateDesign(np.zeros(rows), np.zeros((rows, 3)), kind="brr")


def test_the_delta_method_does_not_depend_on_the_replicates_scale(x64):
    weights = SURVEY.weight.to_numpy()
    matrix = jackknife_factors(SURVEY.merged, SURVEY.psu) * weights[:, None]

    def error(matrix):
        design = npri.ReplicateDesign(weights, matrix, kind="jk1")
        return npri.standard_error(
            GINI, SURVEY.income.to_numpy(float), design=design, method="delta"
        )

    assert_allclose(
        [error(3 * matrix), error(matrix / 1e4), jax.jit(error)(3 * matrix)],
        error(matrix),
    )


def test_a_numbered_column_that_is_no_replicate_is_named():
    frame = pd.read_csv(FAULTS / "flag_column.csv").rename(
        columns={"repwtp": "repwtp5"}
    )
    with pytest.raises(npri.InputError, match="'repwtp5' is the same in every row"):
        npri.analyze(
            frame, "income", weights="w", replicate_weights="rep*", replicate_kind="brr"
        )


def test_unused_replicates_may_repeat_the_main_weight():
    frame = pd.read_csv(FAULTS / "weight_among_replicates.csv").rename(
        columns={"rep0": "rep5"}
    )
    options = {"weights": "w", "replicate_weights": "rep*", "replicate_kind": "jk2"}
    with pytest.raises(npri.InputError, match="'rep5' repeats the main weight"):
        npri.analyze(frame, "income", **options)
    named = options | {"replicate_weights": ["rep*", "rep5"]}
    assert "Read 5 replicate" in npri.analyze(frame, "income", **named).notes[-1]
    unnumbered = frame.drop(columns="rep5").assign(repx=frame.rep1)
    with pytest.raises(npri.InputError, match="'repx' is not numbered"):
        npri.analyze(unnumbered, "income", **options)
    assert (
        "Read 6 replicate"
        in npri.analyze(frame.assign(rep6=frame.w), "income", **options).notes[-1]
    )


def test_strata_of_two_columns(analyze):
    content = SURVEY.assign(a=SURVEY.merged % 2, b=(SURVEY.merged - 1) // 2).to_csv(
        index=False
    )
    flags = ["--column", "income", "--weights", "weight", "--clusters", "psu"]
    expected = analyze(content, *flags, "--strata", "merged")[0][0]["standard_error"]
    for strata in (["--strata", "a", "--strata", "b"], ["--strata", "a,b"]):
        assert analyze(content, *flags, *strata)[0][0][
            "standard_error"
        ] == pytest.approx(expected)


def test_implied_weights_meet_persons_counts_and_spelling():
    frame = pd.read_csv(FAULTS / "fpc_no_weights.csv").assign(
        size=[1, 2, 3, 1, 2, 1, 1, 2]
    )

    def estimate(frame, **options):
        return npri.analyze(
            frame, "sales", "gini", strata="stratum", fpc="N", **options
        ).rows()[0]["estimate"]

    assert_allclose(
        estimate(frame, persons="size"),
        npri.estimate(GINI, frame.sales, weights=frame.N * frame["size"]),
    )
    assert_allclose(
        estimate(frame, counts="size"),
        estimate(frame.loc[frame.index.repeat(frame["size"])]),
    )
    misspelt = frame.assign(stratum=["Small", "Small", *frame.stratum[2:]])
    with pytest.raises(npri.InputError, match="strata 'Small' and 'small' differ only"):
        estimate(misspelt)
    renamed = misspelt.replace("Small", "other")
    assert_allclose(estimate(misspelt, keep="stratum"), estimate(renamed))


def test_which_copies_are_imputations():
    frame = pd.read_csv(FAULTS / "copy_zero.csv")
    imputed = frame[frame.m > 0]

    def analysis(frame, **options):
        return npri.analyze(frame, "income", "gini", imputations="m", **options)

    expected = analysis(imputed).rows()
    # A complete copy 0 is one of them.
    assert analysis(imputed.assign(m=imputed.m - 1)).rows() == expected
    assert analysis(frame.dropna()).rows() == expected
    assert analysis(frame.fillna(-9), missing=-9).rows() == expected
    lacking = np.tile(frame.income[frame.m == 0].isna(), 4)
    with pytest.raises(npri.InputError, match="only the rows that were imputed"):
        analysis(frame[(frame.m == 0) | lacking])
    with pytest.raises(npri.InputError, match="copy '1' the fewest"):
        analysis(frame.assign(m=frame.m + 1))
    with pytest.raises(npri.InputError, match=r"29 to 30 complete rows.* --keep m"):
        analysis(imputed[:-1])
    assert analysis(imputed[:-1], keep="m").rows()[0]["n"] == 29


def test_an_estimator_that_has_no_say_is_refused():
    with pytest.raises(npri.InputError, match="not go with --estimator jackknife"):
        npri.analyze(
            {"x": [1, 2, 5, 9]},
            indices="gini",
            estimator="jackknife",
            interval="parametric",
            resamples=19,
        )
