"""`Study.replicate` gives what the study summed, and what the verbs give."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import npri_jax as npri


def test_each_row_is_a_summary_of_its_replicates():
    study = npri.simulate(
        "gini",
        ["gamma:2", "pareto:3"],
        [6, 9],
        estimators=["u-statistic", "plug-in"],
        n_replicates=5,
        key=1,
    )
    for place, row in enumerate(study.rows()):
        replicates = [study.replicate(place, number) for number in range(5)]
        estimates = [one.estimate for one in replicates]
        samples = [one.sample for one in replicates]
        assert np.shape(samples) == (5, row["n"])
        assert_allclose(np.mean(estimates), row["true_value"] + row["bias"], rtol=1e-12)
        by_verb = npri.estimate(npri.Gini(), samples, estimator=row["estimator"])
        assert_allclose(estimates, by_verb, rtol=1e-12)


def test_a_sample_is_in_its_own_unit_and_at_its_place_among_the_estimates():
    cell = "theil", "gamma:2,0.001", 9
    run = {"n_replicates": 3000, "key": 1}
    one = npri.simulate(*cell, **run).replicate(-1, 2999)
    assert_allclose(one.estimate, npri.sampling_distribution(*cell, **run)[2999])
    medians = npri.sampling_distribution(*cell, estimator=lambda x: x[4], **run)
    assert_allclose(one.sample[4], medians[2999])
    assert (one.intervals, one.pvalues, one.versus_sample, one.clusters) == (
        {},
        {},
        None,
        None,
    )


@pytest.mark.slow
@pytest.mark.parametrize("sampling", [None, npri.ClusterSampling(2, 0.3)], ids=str)
def test_its_limits_and_pvalues_are_those_of_the_verbs(sampling):
    def extremes(x, key):
        return x[0], x[-1]

    options = {"n_resamples": 39, "confidence_level": 0.8}
    study = npri.simulate(
        "gini",
        "lognormal:1",
        14,
        versus=("gamma:1", 10),
        intervals=["percentile", extremes],
        sampling=sampling,
        n_replicates=3,
        key=0,
        **options,
    )
    replicates = [study.replicate(0, number) for number in range(3)]
    for one in replicates:
        interval = npri.confidence_interval(
            npri.Gini(),
            one.sample,
            method="percentile",
            key=one.key,
            clusters=one.clusters,
            **options,
        )
        assert_allclose(one.intervals["percentile"], [interval.low, interval.high])
        assert one.intervals["extremes"] == (one.sample.min(), one.sample.max())
        both = sampling and (one.clusters, 100 + one.versus_clusters)
        test = npri.compare(
            npri.Gini(),
            one.sample,
            one.versus_sample,
            clusters=both,
            method="jackknife",
        )
        assert one.pvalues == {"jackknife": pytest.approx(test.pvalue)}
    widths = [np.ptp(one.intervals["percentile"]) for one in replicates]
    assert_allclose(study.rows()[0]["width_percentile"], np.mean(widths))


def test_a_pickle_keeps_the_means_to_draw_one_unless_that_needs_code_or_data():
    def reopened(study):
        return pickle.loads(pickle.dumps(study))

    run = {"n_replicates": 5, "key": 1}
    study = npri.simulate(npri.Atkinson(1 / 3), npri.Gamma(2 / 3), 9, **run)
    again = reopened(reopened(study))
    assert reopened(again.replicate(0, 3)).estimate == study.replicate(0, 3).estimate
    for own in (
        npri.simulate("gini", "gamma:2", 9, estimators=lambda x: x[0], **run),
        npri.simulate("gini", stats.binom(9, 0.9), 9, **run),
    ):
        assert reopened(own).rows() == own.rows()
        with pytest.raises(npri.InputError, match="holds only its rows"):
            reopened(own).replicate(0, 3)


@pytest.mark.parametrize(
    ("row", "number"), [(1, 0), (-2, 0), (0, 5), (0, -1), (0.5, 0)]
)
def test_a_replicate_that_the_study_lacks_is_refused(row, number):
    study = npri.simulate("gini", "gamma:2", 9, n_replicates=5, key=1)
    with pytest.raises(npri.InputError, match=r"^(row|number) (must be|is limited to)"):
        study.replicate(row, number)
