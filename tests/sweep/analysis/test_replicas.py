"""The pooled values of replicas, and their errors."""

import numpy as np
import pytest
from synthetic_layers import SyntheticLayers

from spreadlayer.sweep.analysis.replicas import merge_repeats, pool_values
from spreadlayer.sweep.analysis.rows import to_records
from spreadlayer.sweep.presentation.messages import format_pooled_note

#: Student's quantile at two sigma for 2 degrees of freedom: GUM (JCGM 100:2008), Table G.2.
STUDENT_T = 4.53


@pytest.fixture
def layers():
    return SyntheticLayers()


def add_replica(layers, seed, peaks, **row):
    return layers.add_run(1e-8, peaks, seed=seed, row={"solution_digest": f"d{seed}"} | row)


def get_pooled_rows(layers, directory):
    return to_records(merge_repeats(layers.write_tables(directory)))


@pytest.mark.parametrize("understatement", [1, 3, 100])
@pytest.mark.parametrize("spans", [[1, 1], [1, 1, 1], [1, 1, 1, 1], [1, 2, 5], [1] * 8])
def test_disjoint_sets_agree_within_two_errors(spans, understatement):
    sigmas = 1 / np.sqrt(spans)
    draws = np.random.default_rng(1).normal(500, sigmas, (2, 1500, len(spans)))
    errors = list(sigmas / understatement)
    (x, x_error), (y, y_error) = (
        np.transpose([pool_values(values, errors, spans) for values in sets.tolist()])
        for sets in draws
    )
    fraction = np.mean(abs(x - y) < 2 * np.hypot(x_error, y_error))
    assert 0.935 < fraction < (0.97 if understatement == 100 else 1)
    assert x.std() == pytest.approx(sum(spans) ** -0.5, rel=0.06)


def test_equal_values_keep_the_propagated_error():
    assert pool_values([500] * 4, [6] * 4) == pytest.approx((500, 3))


def test_weights_are_the_spans_and_not_the_stated_errors(layers, tmp_path):
    add_replica(layers, 0, [(480, 1, 0.03)], t_stop_s=0.2, peak_err_hz=0.1)
    add_replica(layers, 1, [(520, 1, 0.07)], t_stop_s=0.4, peak_err_hz=9)
    (row,) = get_pooled_rows(layers, tmp_path)
    assert (row["peak_hz"], row["quality"]) == pytest.approx((510, 510 / 40))
    assert row["rms"] ** 2 == pytest.approx((0.03**2 + 3 * 0.07**2) / 4)
    assert (row["replica_count"], row["detection_count"]) == (2, 2)


def test_copies_have_the_weight_of_their_longest_run(layers, tmp_path):
    add_replica(layers, 0, [(470, 1, 0.07)], t_stop_s=0.3)
    for seed in (1, 2):
        add_replica(layers, seed, [(492, 1, 0.07)], solution_digest="d0")
    add_replica(layers, 3, [(518, 1, 0.07)])
    (row,) = get_pooled_rows(layers, tmp_path)
    assert (row["peak_hz"], row["peak_err_hz"]) == pytest.approx((505, 13 * STUDENT_T / 2), 1e-3)
    assert row["replica_count"] == 2
    assert format_pooled_note(row).startswith(
        "the mean of 2 runs; excluded as duplicates: 2 of 4 runs"
    )


def test_equal_rows_without_a_digest_keep_the_error_of_one_run(layers, tmp_path):
    for seed in range(4):
        add_replica(layers, seed, [(492, 1, 0.07)], peak_err_hz=13, solution_digest=None)
    (row,) = get_pooled_rows(layers, tmp_path)
    assert (row["peak_hz"], row["peak_err_hz"], row["replica_count"]) == (492, 13, 1)


def test_quiet_replicas_lower_the_rms_and_are_counted(layers, tmp_path):
    add_replica(layers, 0, [(500, 1, 0.08)])
    for seed in (1, 2, 3):
        add_replica(layers, seed, [], rms_limit=1e-4)
    (row,) = get_pooled_rows(layers, tmp_path)
    assert (row["peak_hz"], row["rms"]) == pytest.approx((500, 0.04), rel=1e-4)
    assert (row["replica_count"], row["detection_count"]) == (4, 1)
    assert format_pooled_note(row) == "the mean of 4 runs; detected in 1 of 4"


def test_rms_of_a_peak_near_the_detection_threshold_is_unbiased(layers, tmp_path):
    true_rms = 0.01 * np.sqrt(np.random.default_rng(2).exponential(size=60))
    for seed, rms in enumerate(true_rms):
        add_replica(layers, seed, [(500, 1, 0.07), *[(900, 2, rms)] * bool(rms > 0.008)])
    _, row = get_pooled_rows(layers, tmp_path)
    expected = np.sqrt(np.mean(true_rms**2))
    assert row["rms"] == pytest.approx(expected, rel=0.04)
    assert true_rms[true_rms > 0.008].mean() > 1.15 * expected
    assert (row["replica_count"], row["detection_count"]) == (60, sum(true_rms > 0.008))


def test_untrusted_replica_is_omitted_with_a_note(layers, tmp_path):
    add_replica(layers, 0, [(450, 1, 0.07)], trusted=False)
    add_replica(layers, 1, [(500, 1, 0.07)])
    (row,) = get_pooled_rows(layers, tmp_path)
    assert (row["peak_hz"], row["replica_count"]) == (500, 1)
    assert format_pooled_note(row) == "excluded as unsteady or untrusted: 1 of 2 runs"


def test_replicas_of_one_peak_share_a_mode_despite_a_second_branch(layers, tmp_path):
    """Some replicas resolve two lines where others have one broad peak, as simulations do."""
    for seed, hz in enumerate([469, 418, 415, 459, 485, 492, 418, 421]):
        second_line = [(567, 1, 0.024)] * (seed >= 6)
        add_replica(layers, seed, [(hz, 1, 0.026), *second_line])
    for seed, hz in enumerate([500, 496, 504, 503, 470, 495, 512, 460]):
        layers.add_run(1.3e-8, [(hz, 1, 0.03)], seed=seed)
    rows = get_pooled_rows(layers, tmp_path)
    assert [(row["mode"], row["detection_count"]) for row in rows] == [(1, 8), (2, 2), (1, 8)]
