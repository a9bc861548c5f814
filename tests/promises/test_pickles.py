"""What a release pickled opens, and new pickles name no module that may move."""

import functools
import io
import pickle

import jax
import numpy as np
import pytest

import npri_jax as npri
from tests.promises.pickles import CLUSTERS, MAKERS, X
from tests.support.paths import DATA
from tests.support.processes import assert_same_table, finish, start_python

STORED = {
    (path.stem, name): content
    for path in sorted(DATA.glob("pickles-*.pickle"))
    for name, content in pickle.loads(path.read_bytes()).items()
}


@functools.cache
def fresh(name):
    return MAKERS[name]()


def figures(thing):
    """What it holds or, if it is an argument of the verbs, what they make of it."""
    if isinstance(thing, npri.Index):
        ranks = {"rank_by": CLUSTERS} if isinstance(thing, npri.Concentration) else {}
        return npri.estimate(thing, X, **ranks)
    if isinstance(thing, npri.Design | npri.ReplicateDesign):
        return npri.standard_error(npri.Gini(), X, design=thing)
    if isinstance(thing, npri.Population):
        return npri.population_value(npri.Gini(), thing)
    if isinstance(thing, npri.ClusterSampling):
        return list(vars(thing).values())
    if hasattr(thing, "to_latex"):
        return thing.to_frame().to_numpy()
    if hasattr(thing, "pvalues"):
        return [*thing.sample, thing.estimate]
    return np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(thing)])


def assert_same(opened, made):
    assert type(opened) is type(made)
    if not isinstance(made, npri.Analysis | npri.Study):
        np.testing.assert_allclose(figures(opened), figures(made), rtol=1e-9)
        return
    # A later release may add columns.
    columns = opened.rows()[0]
    expected = [{column: row[column] for column in columns} for row in made.rows()]
    assert_same_table(opened.rows(), expected, rtol=1e-9)
    assert "gini" in str(opened)


@pytest.mark.parametrize(("release", "name"), STORED)
def test_what_a_release_pickled_opens(release, name):
    assert_same(pickle.loads(STORED[release, name]), fresh(name))


def test_the_last_release_stored_every_kind():
    stored = {name for release, name in STORED if "14aff8e" in release}
    assert stored == set(MAKERS) - {"a table", "a replicate"}  # which it did not have


@pytest.mark.parametrize("name", MAKERS)
def test_a_new_pickle_names_only_the_modules_that_last(name):
    modules = set()

    class Watching(pickle.Unpickler):
        def find_class(self, module, name):
            modules.add(module)
            return super().find_class(module, name)

    opened = Watching(io.BytesIO(pickle.dumps(fresh(name)))).load()
    assert_same(opened, fresh(name))
    ours = {module for module in modules if module.startswith("npri_jax")}
    assert ours and ours <= {"npri_jax", "npri_jax._stored"}


@pytest.mark.heavy
def test_an_old_pickle_opens_before_the_library_is_imported():
    program = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')))"
    process = start_python("-c", program, DATA / "analysis-7271563.pickle")
    status, output, errors = finish(process)
    assert status == 0, errors
    assert "theil" in output


def test_an_analysis_that_7271563_pickled_opens_whole():
    # That release made the file by this same call.
    table = {
        "income": [12, 15, 18, 21, 23, 27, 31, 34, 38, 46, 52, 59],
        "area": list("ab" * 6),
        "weight": [1, 2, 3] * 4,
        "village": [0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5],
    }
    design = {"weights": "weight", "clusters": "village"}
    fresh = npri.analyze(
        table, "income", ["gini", "theil"], by="area", interval="delta", **design
    )
    stored = pickle.loads((DATA / "analysis-7271563.pickle").read_bytes())
    assert_same_table(stored.rows(), fresh.rows(), rtol=1e-9)
    assert str(stored) == str(fresh)
    assert stored.to_html().count("<figure>") == fresh.to_html().count("<figure>") > 0
