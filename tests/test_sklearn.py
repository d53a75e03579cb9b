import pickle

import jaxtyping
import numpy as np
import pytest
from plants import spring_runs
from scipy import sparse
from sklearn.base import clone
from sklearn.model_selection import GroupKFold, cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils.estimator_checks import estimator_checks_generator

import dcl_jax as dcl
from dcl_jax.sklearn import ParameterRegressor

Y = np.tile(np.linspace(1, 2, 8), 2)
DAYS = np.repeat([0, 1], 8)
X = np.array([[run.controls[:, 0], run.states[:-1, 0]] for run in spring_runs(Y)])
QUICK = {"predictors": ["summaries"], "screen": False}


@pytest.fixture(autouse=True)
def without_type_checks():
    """scikit-learn requires that a constructor take anything."""
    jaxtyping.config.update("jaxtyping_disable", True)
    yield
    jaxtyping.config.update("jaxtyping_disable", False)


def test_two_jobs_give_the_errors_of_fit_and_identify():
    """The workers start with 32-bit floats."""
    runs, folds = [dcl.Trajectory(x, u, y) for (u, x), y in zip(X, Y, strict=True)], GroupKFold(2)
    expected = []
    for known, queries in folds.split(X, Y, DAYS):
        model = dcl.fit([runs[at] for at in known], **QUICK)
        found = [dcl.identify(model, runs[at]).params[0] for at in queries]
        expected.append(-np.abs(found - Y[queries]).mean())
    pipeline = make_pipeline(FunctionTransformer(), ParameterRegressor([0], **QUICK))
    options = {"cv": folds, "n_jobs": 2, "scoring": "neg_mean_absolute_error"}
    scores = cross_val_score(pipeline, X, Y, groups=DAYS, error_score="raise", **options)
    np.testing.assert_allclose(scores, expected, rtol=1e-4)


def test_unequal_cases_two_parameters_groups_and_a_pickle():
    cases = [case[:, at:] for at, case in enumerate(X)]
    regressor = clone(ParameterRegressor([0], **QUICK)).fit(cases, np.c_[Y, 1 / Y], groups=DAYS)
    assert regressor.model_.report.judged_groups == 2
    found = pickle.loads(pickle.dumps(regressor)).predict(cases[2:5])
    lower, upper = regressor.predict_interval(cases[2:5], level=0.8)
    assert found.shape == (3, 2) and (lower < found).all() and (found < upper).all()
    np.testing.assert_allclose(found, np.c_[Y, 1 / Y][2:5], atol=0.15)


def test_a_masked_sample_is_missing_and_a_failed_refit_changes_nothing():
    regressor = ParameterRegressor([0], **QUICK).fit(X, Y)
    before = regressor.predict(X[2:4])
    is_masked = np.broadcast_to(np.arange(X.shape[2]) > 350, X[2:4].shape)
    masked = np.ma.array(np.where(is_masked, -999, X[2:4]), mask=is_masked)
    with pytest.warns(match="NaN"):
        expected, *found = map(regressor.predict, (masked.filled(np.nan), masked, list(masked)))
    np.testing.assert_array_equal(found, [expected] * 2)
    with pytest.raises(ValueError, match="NaN"):
        regressor.fit(X, np.ma.masked_greater(Y, 1.9))
    with pytest.raises(ValueError, match="predictors must list"):
        regressor.set_params(inputs=[1], predictors=["misspelt"]).fit(X, np.c_[Y, Y])
    np.testing.assert_array_equal(regressor.predict(X[2:4]), before)


@pytest.mark.parametrize("inputs", [[2], [0, 1], [0, 0], ["u"]])
def test_inputs_must_be_some_of_the_channels(inputs):
    with pytest.raises(ValueError, match="inputs must list distinct channels from 0 to 1"):
        ParameterRegressor(inputs).fit(X, Y)


def as_recordings(table):
    """Each feature becomes the level of a noisy channel. What is no table is left as it is."""
    if sparse.issparse(table) or np.asarray(table).ndim != 2 or not np.asarray(table).size:
        return table
    levels = np.asarray(table)
    levels = levels.astype(float) if levels.dtype == object else levels
    noise = np.random.default_rng(0).normal(0, 0.01, (levels.shape[1], 24))
    return np.where(np.arange(24) == 0, levels[..., None], np.nan_to_num(levels)[..., None]) + noise


class OnTables(ParameterRegressor):
    """scikit-learn's checks have only tables to offer."""

    def __sklearn_tags__(self):
        tags = super().__sklearn_tags__()
        tags.input_tags.two_d_array = True
        return tags

    def fit(self, X, y, groups=None):
        return super().fit(as_recordings(X), y, groups)

    def predict(self, X):
        return super().predict(as_recordings(X))


def checks():
    for estimator, check in estimator_checks_generator(OnTables(**QUICK)):
        name = getattr(check, "func", check).__name__
        # These identify some thousands of cases.
        is_slow = name in ("check_regressors_train", "check_regressor_data_not_an_array")
        yield pytest.param(estimator, check, id=name, marks=[pytest.mark.slow] * is_slow)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(("estimator", "check"), list(checks()))
def test_scikit_learns_own_checks(estimator, check):
    check(estimator)
