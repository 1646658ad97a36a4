"""Applies events, feedback, rules, settings and operators' changes to a shard."""

from stream_detector import controls
from stream_detector.alerting.findings import MODELS, is_from_models, notice, series_id_of
from stream_detector.core.errors import InputError
from stream_detector.core.messages import Message, Verdict
from stream_detector.core.series import Series
from stream_detector.core.times import format_time
from stream_detector.engine.series.policy import described_metrics
from stream_detector.engine.state.shard import SeriesFeedback, State

_SeriesChange = controls.AddSpecialModel | controls.DeleteSpecialModel | controls.ResetSeries
_SettingsChange = controls.Override | controls.DeleteOverride | controls.LoadSettings

_MOST_VERDICTS_PER_SERIES = 50
_VERDICT_TEXT = {
    "false_alarm": "marked as a false alarm",
    "real": "marked as real",
    "new_normal": "accepted as the new normal",
}


def apply_change(state: State, change: controls.Change | controls.Announcement) -> list[Message]:
    """Apply one change. One about a series that this shard does not hold does nothing."""
    match change:
        case controls.Event():
            state.events.add(change)
        case controls.DeleteEvent():
            state.events.delete(change.id)
        case controls.AddRule():
            state.conditions.add(change.rule)
            return state.follow_settings()
        case controls.DeleteRule():
            state.conditions.delete(change.name)
            return state.follow_settings()
        case controls.Feedback():
            return _set_verdict(state, change.incident, change.verdict)
        case controls.DeleteFeedback():
            return _set_verdict(state, change.incident, None)
        case controls.Override() | controls.DeleteOverride() | controls.LoadSettings():
            return _change_settings(state, change)
        case controls.DescribeMetrics():
            _describe_metrics(state, change)
        case controls.Relearn():
            state.relearning.request(change)
        case controls.SituationFeedback():
            pass  # the correlator knows the members, and sends feedback for each
        case controls.AddSpecialModel() | controls.DeleteSpecialModel() | controls.ResetSeries():
            return _change_series(state, change)
    return []


def refusal_of(state: State, change: controls.Control, error: InputError) -> list[Message]:
    """A notice that settings were refused. Every shard gives it the same id."""
    if not isinstance(change, _SettingsChange):
        return []
    time_ms = int(state.catalog.activity["last_ms"].max(initial=0))
    return [
        Message.of(
            "notices",
            (controls.encode_control(change),),
            kind="settings_refused",
            metric=None,
            labels={},
            timestamp=format_time(time_ms),
            text=f"the earlier settings stay in force: {error}",
        )
    ]


def _change_settings(state: State, change: _SettingsChange) -> list[Message]:
    if isinstance(change, controls.LoadSettings):
        state.policy.load(change)
        state.conditions.reload()
        return state.follow_settings([slot for slot, key in enumerate(state.catalog.keys) if key])
    if isinstance(change, controls.Override):
        overrides = [change, state.policy.set_override(change)]
    else:
        overrides = [state.policy.delete_override(change.id)]
    matches = [override.match for override in overrides if override]
    keys = enumerate(state.catalog.keys if matches else ())
    series = ((slot, Series.from_key(key)) for slot, key in keys if key)
    return state.follow_settings([n for n, each in series if any(m.covers(each) for m in matches)])


def _describe_metrics(state: State, change: controls.DescribeMetrics) -> None:
    news = [each.metric for each in change.metrics if state.policy.describe(each)]
    if metrics := {metric for family in news for metric in described_metrics(family)}:
        state.catalog.reconfigure(state.catalog.slots_of_metrics(metrics))


def _set_verdict(state: State, incident: str, verdict: Verdict | None) -> list[Message]:
    """An incident has one verdict, so a second click on the same button changes nothing more."""
    catalog, series_id = state.catalog, series_id_of(incident)
    if series_id is None or (slot := catalog.slot_of_id(series_id)) is None:
        return []
    feedback = state.feedback.get(catalog.keys[slot]) or SeriesFeedback()
    if (before := feedback.verdicts.get(incident)) == verdict:
        return []
    feedback.verdicts.pop(incident, None)
    feedback.verdicts = dict(list(feedback.verdicts.items())[1 - _MOST_VERDICTS_PER_SERIES :])
    if verdict:
        feedback.verdicts[incident] = verdict
    state.feedback[catalog.keys[slot]] = feedback
    if is_from_models(incident):
        if before == "false_alarm":
            catalog.models.retract_false_alarm(slot)
        if verdict:
            catalog.models.feedback(slot, verdict)
        catalog.touch(slot)
    text = f"an incident was {_VERDICT_TEXT[verdict]}" if verdict else "feedback was taken back"
    noticed = _notice(state, slot, "feedback", text, incident=incident, verdict=verdict)
    return [noticed, *_settle(state, slot, incident, verdict)]


def _settle(state: State, slot: int, incident: str, verdict: str | None) -> list[Message]:
    """What a verdict does to its incident, if that is still open."""
    catalog, open_now = state.catalog, state.open_incidents
    for key in open_now.of_series({catalog.keys[slot]}):
        if (found := open_now[key]).id != incident:
            continue
        if verdict == "new_normal" and found.source == MODELS:
            catalog.end_model_incident(slot)
            return state.resolution.end(key, _VERDICT_TEXT[verdict])
        if verdict in ("false_alarm", "new_normal"):
            time_ms, why = int(catalog.activity["last_ms"][slot]), _VERDICT_TEXT[verdict]
            return state.incidents.dismiss(catalog.subject(slot), found.source, time_ms, why)
        if found.dismissed:  # its next anomaly opens another, which alerts again
            return state.resolution.end(key, "taken back")
    return []


def _change_series(state: State, change: _SeriesChange) -> list[Message]:
    catalog = state.catalog
    if (slot := catalog.slot_of(Series(change.metric, change.labels).key)) is None:
        return []
    catalog.touch(slot)
    if isinstance(change, controls.ResetSeries):
        return _reset(state, slot)
    try:
        if isinstance(change, controls.AddSpecialModel):
            name = catalog.models.add_special(slot, change.schedule)
            kind, text = "special_model_added", f"an operator added '{name}'"
        elif catalog.models.delete_special(slot, change.name):
            kind, text = "special_model_deleted", f"an operator deleted '{change.name}'"
        else:
            kind, text = "change_refused", f"no special model is named '{change.name}'"
    except InputError as error:
        kind, text = "change_refused", str(error)
    return [_notice(state, slot, kind, text)]


def _reset(state: State, slot: int) -> list[Message]:
    key = state.catalog.keys[slot]
    noticed = _notice(state, slot, "series_reset", "an operator reset the series")
    sequence = state.feedback[key].sequence
    resolved = state.clear_series([slot], "the series was reset")
    state.feedback[key] = SeriesFeedback(sequence)
    state.catalog.reset(slot)
    return [*resolved, noticed]


def _notice(state: State, slot: int, kind: str, text: str, **fields: object) -> Message:
    """Changes between two values share a time, so a count tells their notices apart."""
    catalog, key = state.catalog, state.catalog.keys[slot]
    state.feedback[key] = feedback = state.feedback.get(key) or SeriesFeedback()
    feedback.sequence += 1
    time_ms = int(catalog.activity["last_ms"][slot])
    return notice(catalog.series(slot), kind, time_ms, text, sequence=feedback.sequence, **fields)
