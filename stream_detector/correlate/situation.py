"""One open situation: its members, and how long it stays open."""

from collections.abc import Iterable
from dataclasses import dataclass, field, fields
from typing import Any

from stream_detector.core.messages import Severity, Verdict
from stream_detector.core.times import HOUR_MS, MINUTE_MS
from stream_detector.correlate.evidence import hold_ms
from stream_detector.correlate.members import Member
from stream_detector.correlate.population import Population
from stream_detector.correlate.profile import Profile
from stream_detector.correlate.scoring import Tally

SEVERITIES: tuple[Severity, ...] = ("info", "warning", "critical")
# A fault that comes back within this many steps, and within an hour, is the same fault.
_QUIET_STEPS, _LONGEST_QUIET_MS, _LEAST_QUIET_STEPS = 60, HOUR_MS, 3
# A fault is still spreading while it reaches a new series this often.
SPREAD_MS = 30 * MINUTE_MS
_ALWAYS_PROFILED = 200


@dataclass(eq=False)
class Situation:
    """A fault that has paged.

    It resolves at `open_until_ms` unless an alert of a member still fires. Until `growing_until_ms`
    it takes new members. After that, a new fault nearby pages for itself.
    """

    id: str
    profile: Profile
    started_ms: int
    fired_ms: int
    step_ms: int
    score: float = 0.0
    severity: Severity = "info"
    rules: list[str] = field(default_factory=list)
    last_evidence_ms: int = 0
    open_until_ms: int = 0
    growing_until_ms: int = 0
    verdict: Verdict | None = None
    # A situation that feedback has resolved keeps its members until they are quiet.
    is_dismissed: bool = False
    is_storm: bool = False
    spread_ms: int = 0
    messages: int = 0
    announced_ms: int = 0
    announced: list[Any] = field(default_factory=list)

    def __post_init__(self) -> None:
        self.members: dict[str, Member] = {}
        self.tally = Tally()
        self.listed = self.alerting = 0

    @property
    def ended_ms(self) -> int:
        """When its evidence ended, if no more comes."""
        return max(self.last_evidence_ms, self.started_ms)

    @property
    def quiet_ms(self) -> int:
        """How long the members must be quiet before the situation resolves."""
        usual_ms = min(_QUIET_STEPS * (self.step_ms or MINUTE_MS), _LONGEST_QUIET_MS)
        return max(usual_ms, _LEAST_QUIET_STEPS * self.step_ms)

    def may_spread(self, now_ms: int) -> bool:
        """Whether the fault still shows, and has lately reached a new series."""
        shows = bool(self.alerting) or now_ms <= self.last_evidence_ms + 2 * hold_ms(self.step_ms)
        return shows and now_ms <= self.spread_ms + max(SPREAD_MS, 3 * self.step_ms)

    def takes(self, member: Member, now_ms: int, population: Population) -> bool:
        """Whether a series belongs here, even if it would be no page by itself."""
        # A situation that is only for information must not swallow what could page.
        if now_ms >= self.growing_until_ms or (self.severity == "info" and not member.rules):
            return False
        # Any other fault that it is part of has had the time to page by now.
        has_lasted = member.incident is not None and now_ms - member.started_ms > member.step_ms
        return self.profile.takes(member) or (
            has_lasted
            and self.may_spread(now_ms)
            and self.profile.is_narrow(population)
            and all(place in member.entry.places for place in self.profile.places)
        )

    def add(self, member: Member) -> None:
        """Put a member in. It must be taken out before it changes."""
        if earlier := self.members.get(member.key):
            self.remove(earlier)
        self.members[member.key] = member
        self._count(member, 1)

    def remove(self, member: Member) -> None:
        """Take a member out."""
        del self.members[member.key]
        self._count(member, -1)

    def list_members(self, members: Iterable[Member]) -> None:
        """Count these members as part of the fault, with their rules."""
        for member in members:
            self.listed += not member.is_listed
            member.is_listed = True
            if member.incident:
                self.started_ms = min(self.started_ms, member.started_ms)
            for rule, severity in member.rules.items():
                self.rules = sorted({*self.rules, rule})
                self.raise_severity(severity)

    def raise_severity(self, severity: Severity) -> None:
        """A situation's severity never falls."""
        self.severity = max(self.severity, severity, key=SEVERITIES.index)

    def keep_open(self, now_ms: int, is_growing: bool) -> None:
        """Note that the fault goes on, and whether it is still changing."""
        self.last_evidence_ms = now_ms
        self.open_until_ms = max(self.open_until_ms, now_ms + self.quiet_ms)
        if is_growing:
            self.keep_growing(now_ms)

    def keep_growing(self, now_ms: int) -> None:
        """Go on taking new members, unless feedback has resolved the situation."""
        if not self.is_dismissed:
            self.growing_until_ms = now_ms + max(self.quiet_ms, SPREAD_MS)

    def listed_members(self) -> list[Member]:
        """The members that count."""
        return [member for member in self.members.values() if member.is_listed]

    def refresh_profile(self, population: Population) -> None:
        """Profile the members again. A large situation waits until it has changed by a tenth."""
        change = abs(self.listed - self.profile.size)
        if self.listed and (self.listed <= _ALWAYS_PROFILED or change * 10 >= self.profile.size):
            self.profile = Profile.of(self.listed_members(), population)

    def dump(self) -> dict[str, Any]:
        """All but the members, as JSON."""
        return {f.name: getattr(self, f.name) for f in fields(self)} | {
            "profile": self.profile.dump()
        }

    @classmethod
    def load(cls, saved: dict[str, Any]) -> "Situation":
        """The situation that `dump` wrote, still without its members."""
        known = {f.name: saved[f.name] for f in fields(cls) if f.name in saved}
        known["profile"] = Profile.load(saved["profile"])
        return cls(**known)

    def _count(self, member: Member, sign: int) -> None:
        self.tally.add(member, sign)
        self.listed += sign * member.is_listed
        self.alerting += sign * bool(member.alerts)
