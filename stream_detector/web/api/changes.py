"""Events, feedback, rules and special models.

A change is answered with 202 once Kafka has it. Shards apply it a moment later, in log order.
"""

import asyncio
from typing import Literal

from pydantic import Field

from stream_detector import controls
from stream_detector.config.base import Match, Section, validated
from stream_detector.config.rules import Rule, Schedule
from stream_detector.core.messages import EventSummary
from stream_detector.core.series import Series
from stream_detector.engine.checks.rules import MOST_ADDED_RULES
from stream_detector.schedule.recurrence import parse_recurrence
from stream_detector.web import answers
from stream_detector.web.answers.log import FeedbackList
from stream_detector.web.answers.series import SpecialModelList
from stream_detector.web.api.log import (
    LogQuery,
    OneIncident,
    appears,
    incident_detail,
    messages,
    not_logged,
)
from stream_detector.web.api.parameters import Labels, OneSeries, Paged, Ranged
from stream_detector.web.http.replies import ApiError, Json
from stream_detector.web.http.routes import Routes
from stream_detector.web.peers import questions
from stream_detector.web.peers.client import Peers
from stream_detector.web.special_times import special_times

routes = Routes()


class EventQuery(Ranged, Paged):
    """Which events: those that overlap the range."""

    kind: str | None = None
    metric: str | None = Field(None, description="Only events that match this series.")
    labels: Labels | None = None


class OneEvent(Section):
    """The id of an event."""

    id: str


class OneRule(Section):
    """The name of a rule."""

    name: str


class OneSpecialModel(OneSeries):
    """The name of a series' special model."""

    name: str


class SpecialModelQuery(OneSeries, Ranged):
    """A series, and the range in which to find its special times."""


class NewSpecialModel(OneSeries):
    """A series, and when it behaves in a special way."""

    schedule: Schedule = Field(examples=["last Friday of the month 22:00-02:00"])


class KnownEvent(EventSummary):
    """An event, and the series that it is about."""

    match: Match
    factor: float


class EventList(answers.ResultPage):
    """Some events."""

    events: list[KnownEvent]


class KnownRule(Rule):
    """A rule, and where it comes from."""

    source: Literal["configuration", "added"]


class RuleList(answers.ResultPage):
    """Some rules."""

    rules: list[KnownRule]


@routes.add("GET", "/api/v1/events", EventList)
async def list_events(cluster: Peers, given: EventQuery) -> Json:
    """List events, latest first."""
    question = questions.Events(
        series=None if given.metric is None else Series(given.metric, given.labels or {}),
        start_ms=given.start,
        end_ms=given.end,
        kind=given.kind,
        limit=given.offset() + given.limit + 1,
    )
    return given.page("events", await cluster.ask_any(question))


@routes.add("POST", "/api/v1/events", answers.Accepted, 202)
async def add_event(cluster: Peers, event: controls.Event) -> Json:
    """Add an event, such as a maintenance window, or replace the one with its `id`."""
    return await submit(cluster, event, event.identity)


@routes.add("DELETE", "/api/v1/events/{id}", answers.Accepted, 202)
async def delete_event(cluster: Peers, given: OneEvent) -> Json:
    """Withdraw an event, if there is one with this id."""
    return await submit(cluster, controls.DeleteEvent(id=given.id), given.id)


@routes.add("GET", "/api/v1/feedback", FeedbackList)
async def list_feedback(cluster: Peers, given: LogQuery) -> Json:
    """List the feedback that has been applied, newest first."""
    page = await messages(cluster, "notices", given, kind="feedback")
    return {"feedback": page["notices"], "next": page["next"]}


@routes.add("POST", "/api/v1/feedback", answers.Accepted, 202)
async def add_feedback(cluster: Peers, feedback: controls.Feedback) -> Json:
    """Say that an incident is a false alarm, is real, or is the new normal."""
    if not await appears(lambda: incident_detail(cluster.node.log, feedback.incident)):
        raise not_logged("incident", feedback.incident, "incident")
    return await submit(cluster, feedback, feedback.incident)


@routes.add("DELETE", "/api/v1/feedback/{id}", answers.Accepted, 202)
async def delete_feedback(cluster: Peers, given: OneIncident) -> Json:
    """Withdraw the feedback on an incident. A level that has been accepted stays accepted."""
    change = validated(controls.DeleteFeedback, {"incident": given.id})
    return await submit(cluster, change, given.id)


@routes.add("GET", "/api/v1/rules", RuleList)
async def list_rules(cluster: Peers, given: Paged) -> Json:
    """List the rules of the configuration file, and those added since."""
    return given.page("rules", await cluster.ask_any(questions.Rules()))


@routes.add("POST", "/api/v1/rules", answers.Accepted, 202)
async def add_rule(cluster: Peers, rule: Rule) -> Json:
    """Add a rule, or replace the added rule of that name."""
    rules = await cluster.ask_any(questions.Rules())
    _refuse_configured(rules, rule.name)
    others = [r for r in rules if r["source"] == "added" and r["name"] != rule.name]
    if len(others) >= MOST_ADDED_RULES:
        raise ApiError(409, f"there are {MOST_ADDED_RULES} added rules already")
    return await submit(cluster, controls.AddRule(rule=rule), rule.name)


@routes.add("DELETE", "/api/v1/rules/{name}", answers.Accepted, 202)
async def delete_rule(cluster: Peers, given: OneRule) -> Json:
    """Remove an added rule, if there is one of this name."""
    _refuse_configured(await cluster.ask_any(questions.Rules()), given.name)
    return await submit(cluster, controls.DeleteRule(name=given.name), given.name)


@routes.add("GET", "/api/v1/special-models", SpecialModelList)
async def list_special_models(cluster: Peers, given: SpecialModelQuery) -> Json:
    """List a series' special models.

    With a `start` and an `end`, `times` tells when they apply, and the special days.
    """
    series, state = await given.find(cluster)
    models, times = state["special_models"], []
    if given.start is not None and given.end is not None:
        settings = cluster.settings_for(series)
        times = await asyncio.to_thread(special_times, settings, models, given.start, given.end)
    return {**series._asdict(), "special_models": models, "times": times}


@routes.add("POST", "/api/v1/special-models", answers.Accepted, 202)
async def add_special_model(cluster: Peers, given: NewSpecialModel) -> Json:
    """Give a series a special model for a schedule. The answer's `id` is the model's name."""
    series, _ = await given.find(cluster)
    change = controls.AddSpecialModel(**series._asdict(), schedule=given.schedule)
    return await submit(cluster, change, str(parse_recurrence(given.schedule)))


@routes.add("DELETE", "/api/v1/special-models", answers.Accepted, 202)
async def delete_special_model(cluster: Peers, given: OneSpecialModel) -> Json:
    """Remove a series' special model, if it has one of this name."""
    series, _ = await given.find(cluster)
    change = controls.DeleteSpecialModel(**series._asdict(), name=given.name)
    return await submit(cluster, change, given.name)


@routes.add("DELETE", "/api/v1/models", answers.Accepted, 202)
async def reset_series(cluster: Peers, given: OneSeries) -> Json:
    """Make a series forget all that it has learned, and warm up again."""
    series, _ = await given.find(cluster)
    return await submit(cluster, controls.ResetSeries(**series._asdict()), str(series))


def _refuse_configured(rules: list[Json], name: str) -> None:
    if any(rule["name"] == name and rule["source"] == "configuration" for rule in rules):
        message = f"the rule {name!r} is in the configuration file, and can only be changed there"
        raise ApiError(409, message, field="name")


async def submit(cluster: Peers, change: controls.Change, identity: str) -> Json:
    """Write a change to Kafka, and give the answer that names it."""
    # With its defaults written out, a change can outgrow the body that it came in.
    if len(controls.encode_control(change)) > controls.MAX_CONTROL_BYTES:
        raise ApiError(413, f"a change may have {controls.MAX_CONTROL_BYTES} bytes")
    with cluster.writes.place():
        await cluster.node.submit_change(change)
    return {"id": identity}
