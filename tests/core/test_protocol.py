"""The small protocol, a sample's covariates, and the table of options."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import npri_jax as npri
from npri_jax._backends.runner.execute import execute
from npri_jax._backends.runner.work import Work
from npri_jax._base import options as _options
from npri_jax._core.protocol.functional import Facts, Functional, Needs, Statistic
from npri_jax._core.protocol.plug_in import PlugIn
from npri_jax._inference.deviations import estimate_and_spread
from npri_jax._inference.estimates import ESTIMATE
from npri_jax._inference.methods import interval_work
from npri_jax._inference.recipe import Recipe
from npri_jax._input.arguments import Given
from npri_jax._input.request import read
from npri_jax._input.rules import Rules, Use
from tests.support.paths import ROOT


class MarkedShare(PlugIn):
    """The share of the total that the marked observations hold. It asks for a sort that
    it does not need, so that the marks must move."""

    @property
    def needs(self):
        return Needs(covariates=("mark",))

    def value(self, sample):
        amounts = sample.every_mass * sample.x
        return (amounts * sample.covariates["mark"]).sum(-1) / amounts.sum(-1)


class Marked(npri.Index):
    def __str__(self):
        return "marked"

    def _functional(self):
        return MarkedShare(facts=Facts(range=(0.0, 1.0), takes_zeros=True))


RNG = np.random.default_rng(0)
X = RNG.integers(1, 9, 30).astype(float)
MARKS = 1.0 * (RNG.random(30) < 0.4)
COUNTS = RNG.integers(0, 4, 30)
DOMAIN = np.arange(30) % 3 > 0


def run(work, x, marks, use=None, shared=None, **options):
    given = Given(covariates={"mark": marks}, **options)
    request = read(Marked(), x, Rules(0, ""), given, use or Use())
    return request.output.restore(execute(work, request, shared)[0])


def share(x, marks, masses=1):
    return (masses * x * marks).sum(-1) / (masses * x).sum(-1)


def test_the_protocol_is_small_and_documented():
    members = {
        name: member
        for kind in (Functional, Statistic)
        for name, member in vars(kind).items()
        if not name.startswith("_")
    }
    assert set(members) == {
        "needs",
        "bind",
        "at_equality",
        "can_leave_range",
        "under",
        "cost",
        "require_feasible",
        "jumps",
        "unit_deletions",
        "value_of",
        "value",
        "effects",
    }
    methods = [one for one in members.values() if not isinstance(one, str | bool)]
    assert all(map(inspect.getdoc, methods))


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["host", "jit"])
@pytest.mark.parametrize(
    "use", [Use(), Use(repeat_below=5000)], ids=["counted", "repeated"]
)
def test_covariates_move_with_their_values(transform, use, x64):
    def estimate(x, marks):
        return run(ESTIMATE, x, marks, use, counts=COUNTS, domain=DOMAIN)

    batch = np.stack([X, X[::-1]])
    for marks in (MARKS, np.stack([MARKS, 1 - MARKS])):
        assert_allclose(
            transform(estimate)(batch, marks), share(batch, marks, COUNTS * DOMAIN)
        )


def test_covariates_in_tiles_and_under_vmap_and_grad(x64):
    batch = RNG.integers(1, 9, (5000, 30)).astype(float)
    marks = 1.0 * (RNG.random(batch.shape) < 0.4)
    assert_allclose(run(ESTIMATE, batch, marks), share(batch, marks))
    # Tied values with other marks must not share their gradients.
    ours, plain = (
        jax.jit(jax.vmap(jax.value_and_grad(function)))(batch, marks)
        for function in (lambda x, marks: run(ESTIMATE, x, marks), share)
    )
    for found, expected in zip(ours, plain, strict=True):
        assert_allclose(found, expected, atol=1e-15)


def test_a_missing_covariate_follows_the_nan_policy():
    marks = np.where(np.arange(30) == 4, np.nan, MARKS)
    with pytest.raises(npri.InputError, match=r"mark has 1 NaN.* at position 4"):
        run(ESTIMATE, X, marks, domain=DOMAIN)
    expected = share(np.delete(X, 4), np.delete(MARKS, 4))
    for transform in (lambda f: f, jax.jit):
        omitting, propagating = (
            transform(
                lambda x, policy=policy: run(ESTIMATE, x, marks, nan_policy=policy)
            )(jnp.asarray(X))
            for policy in ("omit", "propagate")
        )
        assert_allclose(omitting, expected, rtol=1e-6)
        assert np.isnan(propagating)
    with pytest.raises(npri.InputError, match="marked needs mark"):
        npri.estimate(Marked(), X)


def test_a_family_that_gives_only_a_value_has_errors_and_resamples():
    def error(functional, sample, shared):
        return estimate_and_spread(functional, sample, None, "jackknife")[
            1
        ].standard_error

    left = [share(np.delete(X, i), np.delete(MARKS, i)) for i in range(30)]
    assert_allclose(run(Work(error), X, MARKS), np.sqrt(29 * np.var(left)))
    work = interval_work(Recipe("percentile", "jackknife", 0.025, 200))
    shared = np.zeros(2, np.uint32), None
    order = RNG.permutation(30)
    first, shuffled = (
        run(work, X[rows], MARKS[rows], shared=shared) for rows in (slice(None), order)
    )
    assert_allclose(first.replicates, shuffled.replicates)
    # The replicates' mean has a Monte Carlo error of 1 / √200 standard errors.
    assert abs(first.replicates.mean() - share(X, MARKS)) < 0.3 * first.standard_error


def test_the_manual_has_the_table_of_options():
    page = ROOT / "docs" / "options.md"
    assert _options.as_markdown() in page.read_text(encoding="utf-8")


def test_every_caller_reads_the_one_table(monkeypatch):
    made_up = _options.Conflict(
        (_options.estimator_option("plug-in"),),
        "is made up",
        (_options.method_option("delta"),),
    )
    monkeypatch.setattr(_options, "CONFLICTS", (made_up,))
    gini = npri.Gini()
    for call in (
        lambda: npri.standard_error(gini, X, estimator="plug-in", method="delta"),
        lambda: npri.confidence_interval(gini, X, estimator="plug-in", method="delta"),
        lambda: npri.compare(gini, X, X, estimator="plug-in", method="delta"),
        lambda: npri.simulate(
            gini,
            "gamma:1",
            5,
            n_replicates=5,
            key=0,
            estimators="plug-in",
            intervals="delta",
        ),
        lambda: npri.analyze("never-opened.csv", plug_in=True, interval="delta"),
    ):
        with pytest.raises(npri.InputError, match="is made up"):
            call()
