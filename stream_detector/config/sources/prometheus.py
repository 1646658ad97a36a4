"""Talking to Prometheus: the queries whose values are pulled, and the bands written back."""

from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Field, FilePath, SecretStr, field_validator, model_validator

from stream_detector.config.base import Duration, Match, Section, duration
from stream_detector.config.report import checked_url
from stream_detector.core.times import DAY_MS, SECOND_MS

Url = Annotated[str, AfterValidator(checked_url)]
HeaderName = Annotated[str, Field(pattern=r"^[A-Za-z0-9_-]+$")]


def _whole_seconds(step_ms: int) -> int:
    if step_ms % SECOND_MS or not SECOND_MS <= step_ms <= 7 * DAY_MS:
        raise ValueError("a step is a whole number of seconds, from 1s to 7d")
    return step_ms


Step = Annotated[Duration, AfterValidator(_whole_seconds)]


class Access(Section):
    """How to be let in by a server. Secrets' files are read anew for each request."""

    token: SecretStr | None = Field(None, description="A bearer token.")
    token_file: Path | None = Field(None, description="A file that holds `token`.")
    username: str | None = Field(None, description="The name for a basic login.")
    password: SecretStr | None = Field(None, description="The password for a basic login.")
    password_file: Path | None = Field(None, description="A file that holds `password`.")
    headers: dict[HeaderName, SecretStr] = Field(
        {}, description="Further HTTP headers, such as Mimir's `X-Scope-OrgID`."
    )
    ca_file: FilePath | None = Field(None, description="The server's CA; by default the system's.")
    cert_file: FilePath | None = Field(None, description="A client certificate, in PEM.")
    key_file: FilePath | None = Field(None, description="Its key, unless `cert_file` holds it.")
    timeout: Duration = duration("1m", gt=0, description="How long one request may take.")

    @model_validator(mode="after")
    def _one_whole_login(self) -> Self:
        for secret in ("token", "password"):
            if getattr(self, secret) and getattr(self, f"{secret}_file"):
                raise ValueError(f"give '{secret}' or '{secret}_file', not both")
        if bool(self.username) != bool(self.password or self.password_file):
            raise ValueError("'username' and 'password' (or 'password_file') go together")
        if self.username and (self.token or self.token_file):
            raise ValueError("give 'username' or 'token', not both")
        if self.key_file and not self.cert_file:
            raise ValueError("'key_file' needs 'cert_file'")
        return self


class Query(Section):
    """A PromQL query whose results are watched. Bare text is the query alone."""

    query: str = Field(pattern=r"\S", max_length=20_000, description="Any PromQL.")
    metric: str | None = Field(
        None,
        min_length=1,
        max_length=200,
        description="The results' metric; by default their own name, or else the query's text.",
    )
    transient: bool = Field(
        False,
        description="Its series come and go, as pods do: one that leaves has simply ended.",
    )

    @model_validator(mode="before")
    @classmethod
    def _from_text(cls, given: Any) -> Any:
        return {"query": given} if isinstance(given, str) else given

    @property
    def name(self) -> str:
        """What tells the query from a source's others, in messages and in its stored progress."""
        return self.metric or " ".join(self.query.split())


class PrometheusSource(Access):
    """A `[[sources.prometheus]]` table: Prometheus, VictoriaMetrics, Thanos or Mimir."""

    url: Url = Field(description="The server's address, up to but without `/api/v1`.")
    name: str = Field(
        "prometheus",
        pattern=r"^[A-Za-z0-9._-]{1,100}$",
        description="Names the source's stored progress. Under a new name it starts again.",
    )
    queries: tuple[Query, ...] = Field((), max_length=500, description="What to ask.")
    preset_queries: bool = Field(True, description="Also ask the queries of the `presets`.")
    labels: dict[str, str] = Field(
        {}, description="Labels to add to every series, to tell two servers' series apart."
    )
    step: Step = duration("1m", description="The time between two values of a series.")
    history: Duration = duration("30d", description="How far back a new query begins.")
    history_step: Step | None = Field(
        None,
        description="The step for values older than 6 hours; by default `step`, or a longer one"
        " if the history would have more than 3 million values.",
    )
    delay: Duration = duration(
        "30s", description="How far behind the clock to stay, so that all scrapes have arrived."
    )

    @field_validator("queries")
    @classmethod
    def _names_differ(cls, queries: tuple[Query, ...]) -> tuple[Query, ...]:
        names = [query.name for query in queries]
        for name in names:
            if names.count(name) > 1:
                raise ValueError(f"two queries give {name!r:.60}: join them with `or`")
        return queries


class BandSettings(Access):
    """The `[bands]` table: what is expected of each series, written back by remote-write."""

    url: Url | None = Field(
        None, description="The remote-write address, such as `http://prometheus:9090/api/v1/write`."
    )
    match: Match = Field(Match(), description="The series whose bands are written.")
    interval: Duration = duration(
        "15s", ge=SECOND_MS, description="How often each series' latest band is written, if new."
    )
