"""The Markov chain. Values come scaled so that their noise is near 1, and coefficients are N(0, 1).

Each sweep draws the coefficients, the outliers and the three variances with the level and slope
integrated out by the Kalman filter, and then the level and slope by the simulation smoother.
Drawing the first three given the states would be simpler, but such a chain hardly moves.
"""

import math
from typing import NamedTuple

import numpy as np

from stream_detector.analysis.fit import Flags, Floats
from stream_detector.analysis.kernels import kalman

_MILD_OUTLIER, _WILD_OUTLIER = (
    6.0,
    60.0,
)  # standard deviations; the second grows to cover all values
_ACCEPTANCE = 0.44
_LEAST_LOG_SD = -25.0


class Problem(NamedTuple):
    """What is fitted. `design` has rows for the forecast too; a `trusted` value is no outlier."""

    values: Floats
    design: Floats
    priors: Floats  # each column's chance of inclusion
    trusted: Flags
    least_sd: float


class Draw(NamedTuple):
    """One sweep's outcome. `mean` and `variance` predict each value from all the others."""

    mean: Floats
    variance: Floats
    coefficients: Floats
    sds: Floats  # of the noise, the level's steps and the slope's steps
    slope: float
    log_likelihood: float


class Chain:
    """One chain."""

    def __init__(self, problem: Problem, seed: list[int]) -> None:
        values, design, priors, self._trusted, least_sd = problem
        count, self._random = len(values), np.random.default_rng(seed)
        self._design, self._priors, self._least_sd = design, priors, least_sd
        self._values = np.nan_to_num(values)
        self._columns = np.column_stack([design[:count], self._values])
        self._white, self._later = np.empty_like(self._columns), np.empty((count, 5))
        size = 10 * (float(np.nanstd(values)) + 1)
        self._first = size**2, size**2 / count
        # Half-Cauchy priors. A slope's steps of this size move the level by 3 over the series.
        self._scales = np.array([1.0, 0.3, 5 * count**-1.5])
        # A stiff level at the start sees a lasting fault as outliers, and does not bend to it.
        self._log_sds = np.log(self._scales * [1, 0.3, 1]) + self._random.normal(0, 0.3, 3)
        self._jumps = np.array([2 / math.sqrt(count), 0.5, 1.5])
        self._extra = np.where(np.isnan(values), np.inf, 0.0)
        self._outliers = np.array([0, _MILD_OUTLIER, max(_WILD_OUTLIER, np.ptp(self._values))]) ** 2
        self._coefficients = np.zeros(len(priors))
        self._sweeps = 0

    def sweep(self, tuning: bool) -> Draw:
        """Draw everything once. While `tuning`, the Metropolis steps adapt their size."""
        self._sweeps += 1
        self._draw_coefficients()
        regression = self._design @ self._coefficients
        rest = self._values - regression[: len(self._values)]
        log_likelihood = self._draw_variances(rest, tuning)
        ordinary, walk = self._model(self._log_sds)
        noise, left_out = ordinary + self._extra, np.empty((len(rest), 2))

        kalman.filter_backward(rest, noise, walk, self._later)
        states = self._random.standard_normal((len(rest), 2))
        kalman.simulate_states(rest, noise, walk, self._later, states)
        choices, uniform = ordinary + self._outliers, self._random.random(len(rest))
        uniform[self._trusted] = 0
        kalman.sample_outliers(rest, noise, walk, self._later, choices, uniform, left_out)
        self._extra = noise - ordinary

        level, slope = states[-1]
        ahead = np.arange(1.0, len(regression) - len(rest) + 1)
        spread = ahead * walk.level + (ahead - 1) * ahead * (2 * ahead - 1) / 6 * walk.slope
        return Draw(
            np.concatenate([left_out[:, 0], level + ahead * slope]) + regression,
            np.concatenate([left_out[:, 1], spread]) + ordinary,
            self._coefficients.copy(),
            np.sqrt([ordinary, walk.level, walk.slope]),
            slope,
            log_likelihood,
        )

    def _model(self, log_sds: Floats) -> tuple[float, kalman.Walk]:
        noise, level, slope = np.exp(2 * log_sds).tolist()
        return noise + self._least_sd**2, kalman.Walk(level, slope, *self._first)

    def _draw_coefficients(self) -> None:
        """Spike and slab: decide on each regressor in turn, then draw the chosen ones together."""
        if not len(self._priors):
            return
        ordinary, walk = self._model(self._log_sds)
        work = np.zeros((2, self._columns.shape[1]))
        kalman.whiten(self._columns, ordinary + self._extra, walk, work, self._white)
        products = self._white.T @ self._white
        gram, pull = products[:-1, :-1], products[:-1, -1]
        chosen = np.ones(len(pull), np.bool_)
        if self._sweeps > 1:
            self._choose(gram, pull)
            chosen = self._coefficients != 0
        precision = gram[np.ix_(chosen, chosen)]
        # The second term outweighs rounding where regressors are collinear and noise is tiny.
        precision += np.diag(1 + 1e-10 * precision.diagonal())
        root = np.linalg.cholesky(precision)
        shaken = pull[chosen] + root @ self._random.standard_normal(len(root))
        self._coefficients[chosen] = np.linalg.solve(precision, shaken)

    def _choose(self, gram: Floats, pull: Floats) -> None:
        coefficients, size = self._coefficients, len(pull)
        normal, logistic = self._random.standard_normal(size), self._random.logistic(size=size)
        for at in np.flatnonzero(self._priors < 1).tolist():
            coefficients[at] = 0
            precision, prior = gram[at, at] + 1, self._priors[at]
            mean = (pull[at] - gram[at] @ coefficients) / precision
            log_factor = (mean * mean * precision - math.log(precision)) / 2
            if logistic[at] < log_factor + math.log(prior / (1 - prior)):
                coefficients[at] = mean + normal[at] / math.sqrt(precision)

    def _draw_variances(self, rest: Floats, tuning: bool) -> float:
        """Two rounds of Metropolis steps on the logarithm of each standard deviation."""

        def posterior(log_sds: Floats) -> tuple[float, float]:
            ordinary, walk = self._model(log_sds)
            likelihood = kalman.log_likelihood(rest, ordinary + self._extra, walk)
            prior = log_sds - np.log1p((np.exp(log_sds) / self._scales) ** 2)
            return likelihood + float(prior.sum()), likelihood

        now = posterior(self._log_sds)
        for at in (0, 1, 2, 0, 1, 2):
            proposal = self._log_sds.copy()
            proposal[at] += self._jumps[at] * self._random.standard_normal()
            then = posterior(proposal) if _LEAST_LOG_SD < proposal[at] < -_LEAST_LOG_SD else None
            accepted = then is not None and then[0] - now[0] > -self._random.exponential()
            if then and accepted:
                self._log_sds, now = proposal, then
            if tuning:
                self._jumps[at] *= math.exp((accepted - _ACCEPTANCE) / math.sqrt(self._sweeps))
        return now[1]


def split_r_hat(chains: Floats) -> float:
    """Gelman and Rubin's diagnostic over the halves of [chain, draw]; near 1 once they agree."""
    half = chains.shape[1] // 2
    halves = np.concatenate([chains[:, :half], chains[:, -half:]])
    within = halves.var(axis=1, ddof=1).mean()
    between = halves.mean(axis=1).var(ddof=1)
    return math.sqrt((half - 1) / half + between / within) if within else 1.0
