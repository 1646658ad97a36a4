"""The log's tables, and the triggers that derive incidents and situations from messages.

`time_ms` is when a thing happened, and `published_ms` when its message went to Kafka. Topics are
read side by side, so the triggers give the same rows in whatever order messages come.
"""

VERSION = 2

_PROGRESS = """
CREATE TABLE origin (name TEXT NOT NULL);
CREATE TABLE positions (
    topic TEXT, partition INTEGER, next_offset INTEGER NOT NULL, PRIMARY KEY (topic, partition)
);
"""

# A missing significance is stored as an infinite one: it passes every filter, and a unique index
# would let nulls repeat. `messages_by_time` holds all that the histogram needs. In a message about
# a situation, `incident` holds the situation's id.
_MESSAGES = """
CREATE TABLE messages (
    topic TEXT NOT NULL, id TEXT NOT NULL, time_ms INTEGER NOT NULL, published_ms INTEGER NOT NULL,
    metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL NOT NULL,
    rule_based INTEGER NOT NULL, kind TEXT, incident TEXT, body TEXT NOT NULL,
    rule TEXT, severity INTEGER, started_ms INTEGER, ended_ms INTEGER
);
CREATE UNIQUE INDEX messages_by_time ON messages (topic, time_ms, id, significance, rule_based);
CREATE INDEX messages_by_series ON messages (topic, metric, labels, time_ms);
CREATE INDEX messages_by_incident ON messages (incident, topic, time_ms);
CREATE INDEX messages_by_age ON messages (topic, published_ms);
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
    ended_ms INTEGER, resolved TEXT, published_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule)
);
CREATE INDEX alerts_by_revision ON alerts (revision);
CREATE INDEX open_alerts ON alerts (revision) WHERE ended_ms IS NULL;

CREATE TABLE incidents (
    incident TEXT PRIMARY KEY, metric TEXT NOT NULL, labels TEXT NOT NULL, significance REAL,
    anomalies INTEGER NOT NULL DEFAULT 0, last_ms INTEGER, last_published_ms INTEGER,
    severity INTEGER, time_ms INTEGER, ended_ms INTEGER, published_ms INTEGER NOT NULL
);
CREATE INDEX incidents_by_time ON incidents (time_ms, incident);
CREATE INDEX incidents_by_series ON incidents (metric, labels);
CREATE INDEX incidents_by_age ON incidents (published_ms);
CREATE INDEX open_incidents ON incidents (severity DESC, significance DESC, incident)
WHERE time_ms IS NOT NULL AND ended_ms IS NULL;

CREATE TRIGGER count_anomaly AFTER INSERT ON messages
WHEN new.topic = 'anomalies' AND new.incident IS NOT NULL BEGIN
    INSERT INTO incidents (
        incident, metric, labels, significance, anomalies, last_ms, last_published_ms, published_ms
    ) VALUES (
        new.incident, new.metric, new.labels, nullif(new.significance, 9e999), 1,
        new.time_ms, new.published_ms, new.published_ms
    ) ON CONFLICT (incident) DO UPDATE SET
        anomalies = anomalies + 1, {_PEAK},
        last_ms = max(coalesce(last_ms, new.time_ms), new.time_ms),
        last_published_ms = max(coalesce(last_published_ms, 0), new.published_ms);
END;

CREATE TRIGGER follow_alert AFTER INSERT ON messages WHEN new.topic = 'alerts' BEGIN
    {_RAISE_REVISION}
    INSERT INTO alerts VALUES (
        new.incident, new.rule, {_REVISION}, new.severity, new.started_ms,
        iif(new.ended_ms IS NULL, new.published_ms, NULL),
        iif(new.ended_ms IS NULL, new.body, NULL),
        new.ended_ms, iif(new.ended_ms IS NULL, NULL, new.body), new.published_ms
    ) ON CONFLICT (incident, rule) DO UPDATE SET
        revision = excluded.revision, published_ms = max(published_ms, new.published_ms),
        fired_ms = coalesce(fired_ms, excluded.fired_ms),
        firing = coalesce(firing, excluded.firing),
        ended_ms = coalesce(ended_ms, excluded.ended_ms),
        resolved = coalesce(resolved, excluded.resolved);

    INSERT INTO incidents (
        incident, metric, labels, significance, severity, time_ms, ended_ms, published_ms
    ) SELECT
        incident, new.metric, new.labels, nullif(new.significance, 9e999), max(severity),
        min(started_ms), iif(count(ended_ms) = count(*), max(ended_ms), NULL), max(published_ms)
    FROM alerts WHERE incident = new.incident
    ON CONFLICT (incident) DO UPDATE SET
        metric = new.metric, labels = new.labels, severity = excluded.severity, {_PEAK},
        time_ms = excluded.time_ms, ended_ms = excluded.ended_ms,
        published_ms = excluded.published_ms;
END;
"""

RELEASED = "released"
"""The receiver in a receipt which says that something old is to be sent all the same."""

# A receipt says that a receiver has taken an alert. One for a situation has the situation's id as
# `incident` and its severity and growth as `rule`, so that a rise in either is sent too.
_DELIVERIES = f"""
CREATE TABLE receivers (name TEXT PRIMARY KEY, since_ms INTEGER NOT NULL);
CREATE TABLE backlog (id INTEGER PRIMARY KEY, published_ms INTEGER NOT NULL);
CREATE TABLE receipts (
    incident TEXT, rule TEXT, receiver TEXT,
    resolved INTEGER NOT NULL, published_ms INTEGER NOT NULL,
    PRIMARY KEY (incident, rule, receiver)
) WITHOUT ROWID;
CREATE INDEX receipts_by_age ON receipts (published_ms);

CREATE TRIGGER release_alert AFTER INSERT ON receipts WHEN new.receiver = '{RELEASED}' BEGIN
    {_RAISE_REVISION}
    UPDATE alerts SET revision = {_REVISION} WHERE incident = new.incident AND rule = new.rule;
END;
"""

# A situation's row holds its first and its latest message. `peak_severity` is the highest
# that it has had. `delay_ms` is the least time by which a message of it trailed its data while it
# was open. `members` has every series that one of its messages listed.
_SITUATIONS = f"""
CREATE TABLE situations (
    situation TEXT PRIMARY KEY, revision INTEGER NOT NULL, peak_severity INTEGER NOT NULL,
    severity INTEGER NOT NULL, score REAL NOT NULL, time_ms INTEGER NOT NULL, ended_ms INTEGER,
    fired_ms INTEGER NOT NULL, published_ms INTEGER NOT NULL, last_ms INTEGER NOT NULL,
    delay_ms INTEGER NOT NULL, first_sequence INTEGER NOT NULL, first TEXT NOT NULL,
    sequence INTEGER NOT NULL, latest TEXT NOT NULL
);
CREATE INDEX situations_by_revision ON situations (revision);
CREATE INDEX situations_by_time ON situations (time_ms, situation);
CREATE INDEX open_situations ON situations (revision) WHERE ended_ms IS NULL;
CREATE TABLE members (
    situation TEXT, metric TEXT, labels TEXT, incident TEXT,
    PRIMARY KEY (situation, metric, labels, incident)
) WITHOUT ROWID;
CREATE INDEX members_by_incident ON members (incident);

CREATE TRIGGER follow_situation AFTER INSERT ON messages WHEN new.topic = 'situations' BEGIN
    {_RAISE_REVISION}
    INSERT INTO situations VALUES (
        new.incident, {_REVISION}, new.severity,
        new.severity, new.significance, new.started_ms, new.ended_ms,
        new.published_ms, new.published_ms, new.time_ms,
        iif(new.ended_ms IS NULL, new.published_ms - new.time_ms, 1 << 62),
        json_extract(new.body, '$.sequence'), new.body,
        json_extract(new.body, '$.sequence'), new.body
    ) ON CONFLICT (situation) DO UPDATE SET
        revision = excluded.revision, peak_severity = max(peak_severity, new.severity),
        fired_ms = min(fired_ms, excluded.fired_ms), delay_ms = min(delay_ms, excluded.delay_ms),
        published_ms = max(published_ms, excluded.published_ms),
        first = iif(excluded.sequence < first_sequence, excluded.first, first),
        first_sequence = min(first_sequence, excluded.sequence);
    UPDATE situations SET
        severity = new.severity, score = new.significance, time_ms = new.started_ms,
        ended_ms = new.ended_ms, last_ms = new.time_ms, latest = new.body,
        sequence = json_extract(new.body, '$.sequence')
    WHERE situation = new.incident AND sequence < json_extract(new.body, '$.sequence');
END;

CREATE TRIGGER release_situation AFTER INSERT ON receipts WHEN new.receiver = '{RELEASED}' BEGIN
    {_RAISE_REVISION}
    UPDATE situations SET revision = {_REVISION} WHERE situation = new.incident;
END;
"""

# Of heartbeats and of workers' errors only the latest is kept. Of rejected records, a count and a
# sample for each minute.
_SUMMARIES = """
CREATE TABLE heartbeat (id INTEGER PRIMARY KEY, published_ms INTEGER NOT NULL, body TEXT NOT NULL);
CREATE TABLE last_error (id INTEGER PRIMARY KEY, published_ms INTEGER NOT NULL, text TEXT NOT NULL);
CREATE TABLE rejections (
    topic TEXT, cause TEXT, minute INTEGER, count INTEGER NOT NULL,
    first_ms INTEGER NOT NULL, last_ms INTEGER NOT NULL, sample TEXT NOT NULL,
    PRIMARY KEY (topic, cause, minute)
);
"""

TABLES = _PROGRESS + _MESSAGES + _INCIDENTS + _DELIVERIES + _SITUATIONS + _SUMMARIES

MIGRATIONS = {
    1: f"""
    ALTER TABLE told RENAME TO receipts;
    ALTER TABLE receipts RENAME said_ms TO published_ms;
    ALTER TABLE backlog RENAME said_ms TO published_ms;
    ALTER TABLE messages RENAME said_ms TO published_ms;
    ALTER TABLE alerts RENAME said_ms TO published_ms;
    ALTER TABLE incidents RENAME said_ms TO published_ms;
    ALTER TABLE incidents RENAME last_said_ms TO last_published_ms;
    DROP INDEX told_by_age;
    CREATE INDEX receipts_by_age ON receipts (published_ms);
    {_SITUATIONS} {_SUMMARIES}"""
}
"""For each earlier version, the statements that make the next one of it."""
