"""The quick forms of common array operations, against NumPy's and the standard library's."""

import json

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pp_impedance_est.engines.qp import nearest_semidefinite, semidefinite_root
from pp_impedance_est.fitting.residuals.comparison import probability_of
from pp_impedance_est.meters.bound import columns
from pp_impedance_est.tables.storage import as_json


@pytest.mark.parametrize("count", [1, 2, 7, 40])
@pytest.mark.parametrize("share", [0, 0.3, 0.5, 0.95, 1])
def test_a_quantile_is_numpys(count, share):
    values = np.random.default_rng(count).normal(size=(count, 3))
    assert columns.quantile(values, share) == pytest.approx(np.quantile(values, share))
    assert columns.median(values[:, 0]) == pytest.approx(np.median(values[:, 0]))


def test_a_median_of_nothing_or_with_a_gap_is_unknown():
    assert np.isnan(columns.median(np.zeros(0)))
    assert np.isnan(columns.median(np.array([1, np.nan, 2, 3])))


def test_a_mean_of_readings_passes_over_gaps():
    table = np.array([[1, np.nan, np.nan], [3, 5, np.nan]])
    assert list(columns.mean_of_readings(table, if_unread=-1)) == [2, 5, -1]
    assert list(columns.mean_of_readings(table[:, :1])) == [2]
    assert columns.zero_filled(table).tolist() == [[1, 0, 0], [3, 5, 0]]
    assert np.isnan(table).sum() == 3


@pytest.mark.parametrize("seed", range(5))
def test_a_scatters_root_keeps_millivolts_beside_megawatts(seed):
    residual = np.random.default_rng(seed).normal(size=(50, 6)) * [1e-4, 1, 1e6, 0, 1e-4, 1]
    residual[:, 5] = residual[:, 1]  # one reading for two phases
    scatter = residual.T @ residual
    root, size = semidefinite_root(scatter), np.sqrt(scatter.diagonal()) + 1e-30
    assert len(root) == 4
    assert np.abs((root.T @ root - scatter) / np.outer(size, size)).max() < 1e-12


def test_only_negative_eigenvalues_are_raised():
    directions = np.linalg.qr(np.random.default_rng(0).normal(size=(3, 3)))[0]
    for eigenvalues in ([1, 2, 3], [-1, 2, 3]):
        found = nearest_semidefinite(directions * eigenvalues @ directions.T)
        assert_allclose(found, directions * np.maximum(eigenvalues, 0) @ directions.T, atol=1e-12)


def test_any_log_odds_give_a_probability():
    found = [probability_of(odds) for odds in (-np.inf, -1e4, 0, np.log(3), 1e4, np.inf)]
    assert_allclose(found, [0, 0, 0.5, 0.75, 1, 1])


@pytest.mark.parametrize("name", ["plain", "Mühle 家 😀", "undecodable \udce4"])
@pytest.mark.parametrize("indent", [None, 2])
def test_stored_json_is_ascii_and_has_null_for_unknown_numbers(name, indent):
    values = np.array([[0.1, np.nan], [-np.inf, 1e-300]])
    data = {name: [name, pd.NA, np.int64(3), np.nan], "rows": values, "turned": values.T}
    text = as_json(data, indent)
    assert text.isascii()
    assert json.loads(text) == {
        name: [name, None, 3, None],
        "rows": [[0.1, None], [None, 1e-300]],
        "turned": [[0.1, None], [None, 1e-300]],
    }
