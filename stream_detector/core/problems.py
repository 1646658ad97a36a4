"""What is wrong with this process right now.

Any part reports to `PROBLEMS`, from any thread. The program's log, `/metrics`, `/healthz`, the web
UI and the heartbeat all read it, so that nothing stops working without a word.
"""

import logging
import threading
import time
from collections.abc import Callable, Mapping
from typing import Literal, NamedTuple

# warning: everything works, but an operator should look.
# error:   some input is not watched, or some notification cannot be sent. No heartbeat is sent.
# stuck:   an error that a restart may mend. `/healthz` fails too.
Level = Literal["warning", "error", "stuck"]

# Subjects become label values in Prometheus, so a flood of them is cut off.
MOST_OF_A_KIND = 100
_MOST_TEXT_CHARACTERS = 2000
_LOG_AGAIN_AFTER_S = 300

logger = logging.getLogger(__name__)


class Problem(NamedTuple):
    """One `kind` of fault, such as `input_blocked`, in one `subject`, such as a partition."""

    kind: str
    subject: str
    text: str
    since_ms: int
    level: Level


class _Entry(NamedTuple):
    problem: Problem
    logged_at: float
    ends_at: float


class Problems:
    """A registry of current problems. Reporting one again keeps its start and is cheap."""

    def __init__(self, clock: Callable[[], float] = time.time) -> None:
        self._clock = clock
        self._kinds: dict[str, dict[str, _Entry]] = {}
        self._lock = threading.RLock()

    def report(
        self,
        kind: str,
        subject: str,
        text: str,
        level: Level = "error",
        lasts_s: float = float("inf"),
    ) -> None:
        """Note a problem until it is cleared, or for `lasts_s` if nothing will mark its end.

        `text` is a whole sentence that names the subject, and holds no secret. It is logged when
        the problem begins or changes its level, and every five minutes while it is reported.
        """
        now, text = self._clock(), text[:_MOST_TEXT_CHARACTERS]
        with self._lock:
            entries = self._entries(kind)
            known = entries.get(subject)
            if known is None and len(entries) >= MOST_OF_A_KIND:
                return
            since_ms = known.problem.since_ms if known else int(now * 1000)
            logged_at = known.logged_at if known and known.problem.level == level else -float("inf")
            if now - logged_at >= _LOG_AGAIN_AFTER_S:
                logger.log(logging.WARNING if level == "warning" else logging.ERROR, "%s", text)
                logged_at = now
            problem = Problem(kind, subject, text, since_ms, level)
            entries[subject] = _Entry(problem, logged_at, now + lasts_s)

    def clear(self, kind: str, subject: str) -> None:
        """Note that a problem is over. It need not have been reported."""
        with self._lock:
            if self._entries(kind).pop(subject, None):
                logger.info("No longer a problem: %s (%s)", subject, kind)

    def replace(self, kind: str, texts: Mapping[str, str], level: Level = "error") -> None:
        """Make `texts`, by subject, the only problems of `kind`."""
        with self._lock:
            for subject in self._entries(kind).keys() - texts.keys():
                self.clear(kind, subject)
            for subject, text in texts.items():
                self.report(kind, subject, text, level)

    def current(self) -> list[Problem]:
        """All problems, the oldest first."""
        with self._lock:
            entries = [entry for kind in self._kinds for entry in self._entries(kind).values()]
        return sorted((entry.problem for entry in entries), key=lambda problem: problem.since_ms)

    def errors(self) -> list[Problem]:
        """The problems that are more than warnings."""
        return [problem for problem in self.current() if problem.level != "warning"]

    def reset(self) -> None:
        """Forget everything, as when a new worker starts in the same process."""
        with self._lock:
            self._kinds.clear()

    def _entries(self, kind: str) -> dict[str, _Entry]:
        entries, now = self._kinds.setdefault(kind, {}), self._clock()
        for subject in [subject for subject, entry in entries.items() if entry.ends_at <= now]:
            del entries[subject]
        return entries


PROBLEMS = Problems()
