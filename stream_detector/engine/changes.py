"""Carries out what people tell a shard: events, feedback, rules and operators' changes."""

from stream_detector import controls
from stream_detector.alerting.findings import MODELS, is_from_models, notice, series_id_of
from stream_detector.engine.catalog import id_of
from stream_detector.engine.state import State
from stream_detector.errors import InputError
from stream_detector.messages import Message
from stream_detector.series import Series

_SeriesChange = controls.AddSpecialModel | controls.DeleteSpecialModel | controls.ResetSeries

_MOST_FEEDBACK_PER_SERIES = 50
_FEEDBACK_TEXT = {
    "false_alarm": "marked as a false alarm",
    "real": "marked as real",
    "new_normal": "accepted as the new normal",
}


def apply_change(state: State, change: controls.Change) -> list[Message]:
    """Apply one change. One about a series that this shard does not hold does nothing."""
    match change:
        case controls.Event():
            state.events.add(change)
        case controls.DeleteEvent():
            state.events.delete(change.id)
        case controls.AddRule():
            state.conditions.add(change.rule)
        case controls.DeleteRule():
            state.conditions.delete(change.name)
            return state.drop_gone_rules()
        case controls.Feedback():
            return _take_feedback(state, change)
        case controls.DeleteFeedback():
            return _take_back_feedback(state, change.incident)
        case _:
            return _change_series(state, change)
    return []


def _take_feedback(state: State, feedback: controls.Feedback) -> list[Message]:
    catalog, slot = state.catalog, _slot_of_incident(state, feedback.incident)
    if slot is None or not _is_news(state, catalog.keys[slot], feedback):
        return []
    subject, text = catalog.subject(slot), _FEEDBACK_TEXT[feedback.verdict]
    time_ms = int(catalog.activity["last_ms"][slot])
    messages = [
        notice(
            subject.series,
            "feedback",
            time_ms,
            f"incident {feedback.incident} was {text}",
            incident=feedback.incident,
            verdict=feedback.verdict,
        )
    ]
    if is_from_models(feedback.incident):
        catalog.models.feedback(slot, feedback.verdict)
        catalog.touch(slot)
    for key in state.open_incidents.of_series({subject.key}):
        incident = state.open_incidents[key]
        if incident.id != feedback.incident or feedback.verdict == "real":
            continue
        if feedback.verdict == "new_normal" and incident.source == MODELS:
            catalog.end_model_incident(slot)
            messages += state.end_incident(key, text)
        else:
            messages += state.incidents.dismiss(subject, incident.source, time_ms, text)
    return messages


def _take_back_feedback(state: State, incident: str) -> list[Message]:
    catalog, slot = state.catalog, _slot_of_incident(state, incident)
    if slot is None:
        return []
    key = catalog.keys[slot]
    given = state.feedback.get(key, [])
    if len(kept := [said for said in given if not said.startswith(f"{incident} ")]) == len(given):
        return []
    state.feedback[key] = kept
    if f"{incident} false_alarm" in given and is_from_models(incident):
        catalog.models.retract_false_alarm(slot)
        catalog.touch(slot)
    for open_key in state.open_incidents.of_series({key}):
        if (found := state.open_incidents[open_key]).id == incident and found.dismissed:
            del state.open_incidents[open_key]  # its next anomaly opens a new one, and alerts
    time_ms = int(catalog.activity["last_ms"][slot])
    text = f"the feedback on incident {incident} was taken back"
    return [
        notice(catalog.series(slot), "feedback", time_ms, text, incident=incident, verdict=None)
    ]


def _slot_of_incident(state: State, incident: str) -> int | None:
    series_id = series_id_of(incident)
    return None if series_id is None else state.catalog.slot_of_id(series_id)


def _is_news(state: State, series_key: bytes, feedback: controls.Feedback) -> bool:
    """Remember a verdict, so that a second click on the same button changes nothing more."""
    given, said = state.feedback.get(series_key, []), f"{feedback.incident} {feedback.verdict}"
    if said in given:
        return False
    state.feedback[series_key] = [*given[1 - _MOST_FEEDBACK_PER_SERIES :], said]
    return True


def _change_series(state: State, change: _SeriesChange) -> list[Message]:
    catalog, series = state.catalog, Series(change.metric, change.labels)
    if (slot := catalog.slot_of_id(id_of(series.key))) is None:
        return []
    time_ms, messages = int(catalog.activity["last_ms"][slot]), []
    catalog.touch(slot)
    try:
        if isinstance(change, controls.AddSpecialModel):
            name = catalog.models.add_special(slot, change.schedule)
            kind, text = "special_model_added", f"an operator added '{name}'"
        elif isinstance(change, controls.DeleteSpecialModel):
            if not catalog.models.delete_special(slot, change.name):
                raise InputError(f"the series has no special model named '{change.name}'")
            kind, text = "special_model_deleted", f"an operator deleted '{change.name}'"
        else:
            messages = state.clear_series([slot], "the series was reset")
            catalog.reset(slot)
            kind, text = "series_reset", "an operator reset the series; it is warming up again"
    except InputError as error:
        kind, text = "change_refused", str(error)
    return [*messages, notice(series, kind, time_ms, text)]
