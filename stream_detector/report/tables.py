"""The log's tables, and the triggers that derive incidents from messages.

`time_ms` is when a thing happened, and `said_ms` when the detector said so. Topics are read side by
side, so the triggers give the same rows in whatever order messages come.
"""

VERSION = 1

_PROGRESS = """
CREATE TABLE origin (name TEXT NOT NULL);
CREATE TABLE positions (
    topic TEXT, partition INTEGER, next_offset INTEGER NOT NULL, PRIMARY KEY (topic, partition)
);
"""

# A missing significance is stored as an infinite one: it passes every filter, and a unique index
# would let nulls repeat. `messages_by_time` holds all that the histogram needs.
_MESSAGES = """
CREATE TABLE messages (
    topic TEXT NOT NULL, id TEXT NOT NULL, time_ms INTEGER NOT NULL, said_ms INTEGER NOT NULL,
    metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL NOT NULL,
    rule_based INTEGER NOT NULL, kind TEXT, incident TEXT, body TEXT NOT NULL,
    rule TEXT, severity INTEGER, started_ms INTEGER, ended_ms INTEGER
);
CREATE UNIQUE INDEX messages_by_time ON messages (topic, time_ms, id, significance, rule_based);
CREATE INDEX messages_by_series ON messages (topic, metric, labels, time_ms);
CREATE INDEX messages_by_incident ON messages (incident, topic, time_ms);
CREATE INDEX messages_by_age ON messages (topic, said_ms);
"""

_PEAK = """significance = coalesce(
    max(significance, excluded.significance), significance, excluded.significance
)"""
_RAISE_REVISION = "UPDATE revisions SET newest = newest + 1;"
_REVISION = "(SELECT newest FROM revisions)"

# `alerts` pairs each firing message with its resolved one. `revision` rises with every change,
# and never repeats, not even after rows have been dropped.
_INCIDENTS = f"""
CREATE TABLE revisions AS SELECT 0 AS newest;
CREATE TABLE alerts (
    incident TEXT NOT NULL, rule TEXT NOT NULL, revision INTEGER NOT NULL, severity INTEGER,
    started_ms INTEGER NOT NULL, fired_ms INTEGER, firing TEXT,
    ended_ms INTEGER, resolved TEXT, said_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule)
);
CREATE INDEX alerts_by_revision ON alerts (revision);
CREATE INDEX open_alerts ON alerts (revision) WHERE ended_ms IS NULL;

CREATE TABLE incidents (
    incident TEXT PRIMARY KEY, metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL,
    anomalies INTEGER NOT NULL DEFAULT 0, last_ms INTEGER, last_said_ms INTEGER,
    severity INTEGER, time_ms INTEGER, ended_ms INTEGER, said_ms INTEGER NOT NULL
);
CREATE INDEX incidents_by_time ON incidents (time_ms, incident);
CREATE INDEX incidents_by_series ON incidents (metric, labels);
CREATE INDEX incidents_by_age ON incidents (said_ms);
CREATE INDEX open_incidents ON incidents (severity DESC, significance DESC, incident)
WHERE time_ms IS NOT NULL AND ended_ms IS NULL;

CREATE TRIGGER count_anomaly AFTER INSERT ON messages
WHEN new.topic = 'anomalies' AND new.incident IS NOT NULL BEGIN
    INSERT INTO incidents (
        incident, metric, labels, significance, anomalies, last_ms, last_said_ms, said_ms
    ) VALUES (
        new.incident, new.metric, new.labels, nullif(new.significance, 9e999), 1,
        new.time_ms, new.said_ms, new.said_ms
    ) ON CONFLICT (incident) DO UPDATE SET
        anomalies = anomalies + 1, {_PEAK},
        last_ms = max(coalesce(last_ms, new.time_ms), new.time_ms),
        last_said_ms = max(coalesce(last_said_ms, 0), new.said_ms);
END;

CREATE TRIGGER follow_alert AFTER INSERT ON messages WHEN new.topic = 'alerts' BEGIN
    {_RAISE_REVISION}
    INSERT INTO alerts VALUES (
        new.incident, new.rule, {_REVISION}, new.severity, new.started_ms,
        iif(new.ended_ms IS NULL, new.said_ms, NULL), iif(new.ended_ms IS NULL, new.body, NULL),
        new.ended_ms, iif(new.ended_ms IS NULL, NULL, new.body), new.said_ms
    ) ON CONFLICT (incident, rule) DO UPDATE SET
        revision = excluded.revision, said_ms = max(said_ms, new.said_ms),
        fired_ms = coalesce(fired_ms, excluded.fired_ms),
        firing = coalesce(firing, excluded.firing),
        ended_ms = coalesce(ended_ms, excluded.ended_ms),
        resolved = coalesce(resolved, excluded.resolved);

    INSERT INTO incidents (
        incident, metric, labels, significance, severity, time_ms, ended_ms, said_ms
    ) SELECT
        incident, new.metric, new.labels, nullif(new.significance, 9e999), max(severity),
        min(started_ms), iif(count(ended_ms) = count(*), max(ended_ms), NULL), max(said_ms)
    FROM alerts WHERE incident = new.incident
    ON CONFLICT (incident) DO UPDATE SET
        metric = new.metric, labels = new.labels, severity = excluded.severity, {_PEAK},
        time_ms = excluded.time_ms, ended_ms = excluded.ended_ms, said_ms = excluded.said_ms;
END;
"""

RELEASED = "released"
"""Stands in `told` for all receivers: this alert is old, and yet they are to hear of it."""

_DELIVERIES = f"""
CREATE TABLE receivers (name TEXT PRIMARY KEY, since_ms INTEGER NOT NULL);
CREATE TABLE backlog (id INTEGER PRIMARY KEY, said_ms INTEGER NOT NULL);
CREATE TABLE told (
    incident TEXT, rule TEXT, receiver TEXT, resolved INTEGER NOT NULL, said_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule, receiver)
) WITHOUT ROWID;
CREATE INDEX told_by_age ON told (said_ms);

CREATE TRIGGER release_alert AFTER INSERT ON told WHEN new.receiver = '{RELEASED}' BEGIN
    {_RAISE_REVISION}
    UPDATE alerts SET revision = {_REVISION} WHERE incident = new.incident AND rule = new.rule;
END;
"""

TABLES = _PROGRESS + _MESSAGES + _INCIDENTS + _DELIVERIES
