"""The statistics against published values."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from statsmodels.stats.stattools import medcouple as statsmodels_medcouple

from stream_detector.analysis.methods import gesd
from stream_detector.analysis.methods.statistics import (
    BoxCox,
    adjusted_fences,
    generalized_esd,
    mann_kendall,
    medcouple,
)

# Rosner's example, as in the NIST e-Handbook of Statistical Methods, 1.3.5.17.3.
ROSNER = """
-0.25 0.68 0.94 1.15 1.2 1.26 1.26 1.34 1.38 1.43 1.49 1.49 1.55 1.56 1.58 1.65 1.69 1.7 1.76
1.77 1.81 1.91 1.94 1.96 1.99 2.06 2.09 2.1 2.14 2.15 2.23 2.24 2.26 2.35 2.37 2.4 2.47 2.54
2.62 2.64 2.9 2.92 2.92 2.93 3.21 3.26 3.3 3.59 3.68 4.3 4.64 5.34 5.42 6.01
"""
ROSNER_STATISTICS = """
3.118906 2.942973 3.179424 2.810181 2.815580 2.848172 2.279327 2.310366 2.101581 2.067178
"""
ROSNER_CRITICAL = """
3.158794 3.151430 3.143890 3.136165 3.128247 3.120128 3.111796 3.103243 3.094456 3.085425
"""

# From the tests of pyMannKendall.
WITH_GAPS_AND_TIES = """
32 20 25 189 240 193 379 278 301 0 0 82 0 4 nan nan 121 234 360 262 120 30 11 1 7 3 31 31 355
102 248 274 308 nan 5 26 11 16 6 48 388 539 431 272 404 186 0 2 0 4 1 54 272 459 235 164 365 135
2 nan nan 4 0 128 210 163 446 225 462 467 19 13 0 3 17 132 178 338 525 623 145 31 19 3 0 29 25
87 259 756 486 180 292 43 92 1 0 16 2 0 130 253 594 111 273 30 0 4 0 27 24 41 292 378 499 265
320 227 4 0 4 14 8 48 416 240 404 207 733 105 0 112 0 14 0 30 140 202 289 159 424 106 3 0 65 3
14 58 268 466 432 266 240 95 1 0 10 26 4 114 94 289 173 208 263 156 5 0 16 16 14 0 111 475 534
432 471 117 70 1 3 28 7 401 184 283 338 171 335 176 0 0 10 11 9 140 102 208 298 245 220 29 2 27
10 13 26 84 143 367 749 563 283 353 10 0 0 0 0 9 246 265 343 429 168 133 17 0 18 35 76 158 272
250 190 289 466 84 0 0 0 0 0 22 217 299 185 115 344 203 8 nan nan 0 5 284 123 254 476 496 326 27
20 0 4 53 72 113 214 364 219 220 156 264 0 13 0 0 45 90 137 638 529 261 206 251 0 0 5 9 58 72
138 130 471 328 356 523 0 1 0 0 12 143 193 184 192 138 174 69 1 0 0 18 25 28 92 732 320 256 302
131 15 0 27 0 22 20 213 393 474 374 109 159 0 0 0 3 3 49 205 128 194 570 169 89 0 0 0 0 0 26 185
286 92 225 244 190 3 20
"""


def numbers(text):
    return np.array(text.split(), float)


def test_generalized_esd_reproduces_rosner():
    values = numbers(ROSNER)
    esd = generalized_esd(values, 10, 0.05)
    assert esd.statistics == pytest.approx(numbers(ROSNER_STATISTICS), abs=1e-6)
    assert esd.critical == pytest.approx(numbers(ROSNER_CRITICAL), abs=1e-6)
    assert values[esd.outliers].tolist() == [6.01, 5.42, 5.34]


def test_in_the_pipeline_the_box_plot_takes_rosners_upper_tail_for_skew():
    values = np.random.default_rng(0).permutation(numbers(ROSNER))
    found = gesd.fit(values, 0.95)
    assert 5.42 < adjusted_fences(values)[1] < 6.01
    assert found.details["most_anomalies"] < 3
    assert found.details["statistics"][0] == pytest.approx(3.118906)
    assert not found.anomaly.any()


def test_mann_kendall_reproduces_pymannkendall():
    test = mann_kendall(numbers(WITH_GAPS_AND_TIES))
    assert test.s == -1959
    assert test.variance == pytest.approx(4889800.333333333)
    assert test.z == pytest.approx(-0.8854562842589916)
    assert test.p == pytest.approx(0.37591058740506833)
    assert test.tau == pytest.approx(-0.03153167653875869)
    assert test.slope == pytest.approx(-0.006369426751592357)


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([1, 2, 3, 4, 5], 0),
        ([1, 2, 7, 9, 10], -0.3333333333333333),
        ([-1, 0, 0, 0, 1, 2], 0.16666666666666666),
        ([1, 2, 3, 4, 5, 7, 10, 15, 25, 1000000000000000.0], 0.5833333333333334),
        ([-20, -5, -2, -1, 0, 1, 2, 5, 20], 0),
        ([-3, -3, -2, -2, -1, 0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 2, 3, 3, 5], 0),
    ],
)
def test_medcouple_reproduces_robustbase(values, expected):
    assert medcouple(np.array(values, float)) == pytest.approx(expected)


@given(st.lists(st.integers(-1000, 1000), min_size=3, max_size=30, unique=True))
def test_medcouple_agrees_with_statsmodels(values):
    values = np.array(values, float)
    assert medcouple(values) == pytest.approx(float(statsmodels_medcouple(values, use_fast=False)))


def test_the_fence_reaches_further_on_the_skewed_side():
    values = np.array([1.0, 2, 7, 9, 10])  # quartiles 2 and 9, medcouple -1/3
    low, high = 2 - 10.5 * math.exp(1), 9 + 10.5 * math.exp(-4 / 3)
    assert adjusted_fences(values) == pytest.approx((low, high))
    assert adjusted_fences(-values) == pytest.approx((-high, -low))


@given(st.sampled_from([0, 0.25, 0.5, 2]), st.floats(0.01, 1e6))
def test_box_cox_is_undone(power, value):
    transform = BoxCox(power, 3.0)
    assert transform.undo(transform.apply(np.array(value))) == pytest.approx(value)
