"""Looking back over a metric with dimensions: the aggregate, and its slices beside it."""

import os
from collections import defaultdict
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from stream_detector.analysis.analyze import analyze_grid, default_iterations, lay_out
from stream_detector.analysis.causes.explain import explain_step
from stream_detector.analysis.fit import Floats, Integers, Progress, band_significance
from stream_detector.analysis.grid import gather
from stream_detector.analysis.leaves import Labels, LeafRows
from stream_detector.analysis.request import Request
from stream_detector.analysis.result import Analysis, runs
from stream_detector.core.errors import InputError

MATCH_STEPS = 3

_MOST_SLICES = 200
_MOST_EXPLAINED = 50
_LEAST_SHARE = 0.1  # of the aggregate's change, for a slice to be named as its cause
_SLICE_ALARMS = 0.1
_SLICE_EFFORT = 0.3  # of the aggregate's default iterations


class SliceAnalysis(NamedTuple):
    """One slice's own analysis."""

    labels: Labels
    analysis: Analysis


class SliceFinding(NamedTuple):
    """A run of anomalies in a slice. `peak` is its most significant step."""

    part: SliceAnalysis
    steps: range
    peak: int

    def to_json(self) -> dict[str, Any]:
        """The slice, the peak's figures and the run's extent."""
        analysis = self.part.analysis
        start, end = (analysis.band.row(self.steps[at])["timestamp"] for at in (0, -1))
        extent = {"start": start, "end": end}
        return {"slice": dict(self.part.labels), **analysis.point(self.peak), **extent}


@dataclass(frozen=True)
class DrillDown:
    """The aggregate's analysis and the slices'.

    `matches` are slices' anomalies that the aggregate shows too, and `suggestions` those it does
    not. `causes` names the slices at fault at steps where the aggregate is anomalous.
    """

    aggregate: Analysis
    slices: list[SliceAnalysis]
    matches: list[SliceFinding]
    suggestions: list[SliceFinding]
    causes: dict[int, list[dict[str, Any]]]

    def to_json(self, points: bool = False) -> dict[str, Any]:
        """The aggregate's JSON, with what the slices add."""
        answer = self.aggregate.to_json(points)
        steps = np.flatnonzero(self.aggregate.flagged).tolist()
        for step, anomaly in zip(steps, answer["anomalies"], strict=True):
            anomaly["causes"] = self.causes.get(step, [])
        return answer | {
            "matches": [finding.to_json() for finding in self.matches],
            "suggestions": [finding.to_json() for finding in self.suggestions],
            "slices": [
                {"slice": dict(labels), "anomalies": analysis.anomalies}
                for labels, analysis in self.slices
            ],
        }


def drill_down(rows: LeafRows, request: Request, progress: Progress | None = None) -> DrillDown:
    """Analyze the sum of the leaves (or the ratio of two sums), and then the slices in parallel."""
    cube = _Cube(rows.aligned(), request)
    report = progress or (lambda _share: None)
    whole = cube.series(np.arange(len(rows.leaves)))
    aggregate = analyze_grid(cube.grid, whole, request, lambda share: report(0.2 * share))
    parts = _slices(rows)
    chosen = parts[:_MOST_SLICES]
    # Many slices are many chances of a false alarm, so they share a part of the aggregate's.
    tail = _SLICE_ALARMS * (1 - aggregate.confidence) / max(len(chosen), 1)
    own = replace(
        request,
        method=aggregate.method,
        confidence=min(1 - tail, 1 - 1e-12),
        sigma=None,
        forecast=0,
        iterations=request.iterations or round(_SLICE_EFFORT * default_iterations(len(whole))),
        seconds=request.seconds and max(request.seconds / max(len(chosen), 1), 0.01),
    )

    slices = []
    with ThreadPoolExecutor(min(os.cpu_count() or 1, 8)) as pool:
        analyses = pool.map(lambda part: _analyze_slice(cube, part[1], own, aggregate), chosen)
        for done, ((labels, _), analysis) in enumerate(zip(chosen, analyses, strict=True), 1):
            slices += [SliceAnalysis(labels, analysis)] if analysis else []
            report(0.2 + 0.8 * done / len(chosen))
    if len(slices) < len(parts):
        note = (
            f"{len(slices):,} of {len(parts):,} slices were analyzed: those of the largest "
            f"{_MOST_SLICES} that have enough values."
        )
        aggregate = replace(aggregate, notes=(*aggregate.notes, note))
    found = [finding for part in slices for finding in _findings(part)]
    matches = _distinct([finding for finding in found if _is_shown(finding, aggregate)])
    suggestions = _distinct([finding for finding in found if not _is_shown(finding, aggregate)])
    return DrillDown(aggregate, slices, matches, suggestions, _causes(cube, aggregate))


class _Cube:
    """The rows on one grid. A leaf that is silent while others report counts as zero."""

    def __init__(self, rows: LeafRows, request: Request) -> None:
        self.grid, used, places = lay_out(rows.time_ms, rows.value, request)
        self.rows, self.places = rows, np.full(len(rows.leaf), -1)
        self.places[used] = places
        times = np.unique(rows.time_ms[used], return_index=True)[1]
        reports = gather(self.grid, places[times], np.ones(len(times)), "sum")
        self._divisor = reports if request.resolution and request.combine == "mean" else reports**0
        self._divisor[np.isnan(reports)] = np.nan

    def series(self, leaves: Integers) -> Floats:
        chosen = np.isin(self.rows.leaf, leaves)

        def total(column: Floats) -> Floats:
            return np.nan_to_num(gather(self.grid, self.places[chosen], column[chosen], "sum"))

        if self.rows.per is None:
            return total(self.rows.value) / self._divisor
        per = total(self.rows.per)
        return total(self.rows.value) / np.where(per > 0, per, np.nan)


def _slices(rows: LeafRows) -> list[tuple[Labels, Integers]]:
    """Each single label and each whole leaf, with its leaves; the largest first."""
    members: dict[tuple[tuple[str, str], ...], list[int]] = defaultdict(list)
    for number, labels in enumerate(rows.leaves):
        for key in {*((pair,) for pair in labels.items()), tuple(sorted(labels.items()))}:
            members[key].append(number)
    weight = np.nan_to_num(np.abs(rows.value if rows.per is None else rows.per))
    volume = np.bincount(rows.leaf, weight, len(rows.leaves))
    distinct: dict[tuple[int, ...], Labels] = {}
    for key in sorted(members, key=lambda key: (-volume[members[key]].sum(), len(key), key)):
        if len(members[key]) < len(rows.leaves):
            distinct.setdefault(tuple(members[key]), dict(key))
    return [(labels, np.array(leaves)) for leaves, labels in distinct.items()]


def _analyze_slice(
    cube: _Cube, leaves: Integers, request: Request, aggregate: Analysis
) -> Analysis | None:
    """Judge a slice given the aggregate, so that what happens to all slices is reported once.

    The aggregate's ordinary surprises are a regressor. Its anomalies are too few to learn from:
    there a slice is normal if it keeps either its usual value or its usual share.
    """
    whole, (_, usual, _, upper) = aggregate.values, aggregate.band
    surprise = np.nan_to_num((whole - usual) / (upper - usual + 1e-300)).clip(-1, 1)
    values = cube.series(leaves)
    try:
        own = analyze_grid(cube.grid, values, request, aggregate=surprise * ~aggregate.flagged)
    except InputError:  # too few values
        return None
    shared = aggregate.flagged & (usual != 0)
    weight = np.where(shared, own.band.expected / np.where(shared, usual, 1), 0)
    moved, slack = (np.nan_to_num(weight * change) for change in (whole - usual, upper - usual))
    band = own.band._replace(
        lower=own.band.lower + np.minimum(moved, 0) - np.abs(slack),
        upper=own.band.upper + np.maximum(moved, 0) + np.abs(slack),
    )
    significance = np.where(shared, band_significance(values, *band[1:]), own.significance)
    flagged = own.flagged & (significance >= request.min_significance)
    return replace(own, band=band, significance=significance, flagged=flagged)


def _directions(analysis: Analysis) -> Floats:
    return np.where(analysis.flagged, np.sign(analysis.values - analysis.band.expected), 0)


def _findings(part: SliceAnalysis) -> Iterator[SliceFinding]:
    directions = _directions(part.analysis)
    for run in runs(directions > 0) + runs(directions < 0):
        yield SliceFinding(part, run, run[part.analysis.significance[run].argmax()])


def _is_shown(finding: SliceFinding, aggregate: Analysis) -> bool:
    near = slice(max(finding.steps.start - MATCH_STEPS, 0), finding.steps.stop + MATCH_STEPS)
    return bool(_directions(finding.part.analysis)[finding.peak] in _directions(aggregate)[near])


def _distinct(findings: list[SliceFinding]) -> list[SliceFinding]:
    """One fault shows in a slice and in those around or within it. The clearest one stays."""
    at_step: dict[int, list[SliceFinding]] = defaultdict(list)
    kept = []
    for finding in sorted(findings, key=lambda one: -one.part.analysis.significance[one.peak]):
        labels = finding.part.labels.items()
        rivals = (other.part.labels.items() for other in at_step[finding.peak])
        if not any(labels <= rival or rival <= labels for rival in rivals):
            kept.append(finding)
            for step in finding.steps:
                at_step[step].append(finding)
    return sorted(kept, key=lambda finding: finding.steps.start)


def _causes(cube: _Cube, aggregate: Analysis) -> dict[int, list[dict[str, Any]]]:
    """The causes of the worst runs, each at its peak, against the normal steps before it."""
    normal = np.flatnonzero(~np.isnan(aggregate.values) & ~aggregate.flagged).tolist()
    worst = sorted(runs(aggregate.flagged), key=lambda run: -aggregate.significance[run].max())
    causes: dict[int, list[dict[str, Any]]] = {}
    for run in worst[:_MOST_EXPLAINED]:
        peak = run[aggregate.significance[run].argmax()]
        found = explain_step(cube.rows, cube.grid, cube.places, normal, peak)
        weighty = [cause for cause in found.causes if (cause.share or 0) >= _LEAST_SHARE]
        causes |= {step: [cause.to_json() for cause in weighty] for step in run}
    return causes
