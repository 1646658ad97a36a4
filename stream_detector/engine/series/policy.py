"""The settings in force: the file's, as last reloaded, under overrides and declared types.

All but the file arrive through the log and are saved with the shard, so recovery is exact.
"""

from stream_detector.config.derive import BUCKET_ENDING
from stream_detector.config.metrics import MetricSettings
from stream_detector.config.root import Config
from stream_detector.controls import LoadSettings, MetricDescription, Override
from stream_detector.core.documents import Documents, as_json, as_model
from stream_detector.core.errors import InputError
from stream_detector.core.series import Series
from stream_detector.core.store import Store
from stream_detector.engine.derive.recipes import histogram_family

MOST_OVERRIDES = 1000
MOST_DESCRIPTIONS = 100_000

_LOADED, _OVERRIDES = b"loaded", b"all"
_TOTALS = (BUCKET_ENDING, "_sum", "_count", "_total")


class Policy:
    """Gives each series its settings. Equal settings are always the very same object."""

    def __init__(self, config: Config, store: Store) -> None:
        self._loaded = Documents(store, b"g/settings/", as_model(LoadSettings))
        self._overrides = Documents(store, b"g/overrides/", as_json(list[Override]))
        self._descriptions = Documents(store, b"g/metrics/", as_model(MetricDescription))
        self.documents = self._loaded, self._overrides, self._descriptions
        self.config = self._file = config
        # Why the saved settings cannot be used here, as when their calendar file is gone.
        self.refusal: str | None = None
        self._by_layers: dict[tuple[int, ...], MetricSettings] = {}
        self._distinct: dict[str, MetricSettings] = {}
        if loaded := self._loaded.get(_LOADED):
            try:
                self.config = loaded.over(config)
            except InputError as error:
                self.refusal = str(error)

    @property
    def overrides(self) -> list[Override]:
        """The overrides in force, oldest first. Where two disagree, the later one wins."""
        return self._overrides.get(_OVERRIDES, [])

    def load(self, settings: LoadSettings) -> None:
        """Put reloaded settings in force, or raise an InputError and keep the old ones."""
        self.config = settings.over(self._file)
        self._loaded[_LOADED] = settings
        self._by_layers.clear()

    def set_override(self, override: Override) -> Override | None:
        """Add an override. Gives the one that it replaces."""
        replaced = self.delete_override(override.identity)
        if len(self.overrides) >= MOST_OVERRIDES:
            raise InputError(f"there are {MOST_OVERRIDES} overrides already")
        self._overrides[_OVERRIDES] = [*self.overrides, override]
        return replaced

    def delete_override(self, identity: str) -> Override | None:
        """Remove an override. Gives it, if there was one."""
        found = next((each for each in self.overrides if each.identity == identity), None)
        if found:
            self._overrides[_OVERRIDES] = [each for each in self.overrides if each is not found]
            self._by_layers.clear()
        return found

    def describe(self, given: MetricDescription) -> bool:
        """Note a metric's declared type and unit. Says whether that is news."""
        key = given.metric.encode()
        if known := self._descriptions.get(key):
            given = known.model_copy(update=given.model_dump(exclude_none=True))
        elif len(self._descriptions) >= MOST_DESCRIPTIONS:
            return False
        if given != known:
            self._descriptions[key] = given
        return given != known

    def adopt(self, other: "Policy") -> None:
        """Take over another shard's overrides and declared types. The file's settings stay."""
        self._overrides.update(other._overrides)
        self._descriptions.update(other._descriptions)
        self._by_layers.clear()

    def settings_for(self, series: Series) -> MetricSettings:
        """The settings of one series."""
        base = self.config.settings_for(series)
        overrides = self.overrides
        chosen = [n for n, override in enumerate(overrides) if override.match.covers(series)]
        if (settings := self._by_layers.get(layers := (id(base), *chosen))) is None:
            changes = {k: v for n in chosen for k, v in overrides[n].changes().items()}
            settings = base.model_copy(update=changes)
            settings = self._by_layers[layers] = self._distinct.setdefault(repr(settings), settings)
        return settings

    def settings_with(self, series: Series, override: Override) -> MetricSettings:
        """The settings that a series would have, were `override` in force."""
        overrides = [*(o for o in self.overrides if o.identity != override.identity), override]
        changes = {
            k: v for o in overrides if o.match.covers(series) for k, v in o.changes().items()
        }
        return self.config.settings_for(series).model_copy(update=changes)

    def ignores_any(self) -> bool:
        """Whether any table or override has `ignore = true`."""
        config = self.config
        tables = config.defaults, *config.metrics
        return any(each.ignore for each in tables) or any(each.ignore for each in self.overrides)

    def has_rule_on_buckets(self, series: Series) -> bool:
        """Whether a configured rule asks for this bucket by name, so that it has to be judged."""
        matches = (rule.match for rule in self.config.rules)
        return any(each.metric.endswith(BUCKET_ENDING) and each.covers(series) for each in matches)

    def is_declared_counter(self, metric: str) -> bool | None:
        """Whether a metric's declared type makes it a running total. None if it has none."""
        if not self._descriptions:
            return None
        if (own := self._descriptions.get(metric.encode())) and own.kind:
            return own.kind == "counter"
        family = self._descriptions.get(metric.rpartition("_")[0].encode())
        if family and family.kind not in (None, "gauge") and metric.endswith(_TOTALS):
            return True if (family.kind == "counter") == metric.endswith("_total") else None
        return None

    def declared_unit(self, metric: str) -> str | None:
        """A metric's declared unit. A histogram's mean and quantiles have the histogram's."""
        for name in (metric, histogram_family(metric)):
            if name and (found := self._descriptions.get(name.encode())) and found.unit:
                return found.unit
        return None


def described_metrics(family: str) -> set[str]:
    """The metrics whose type a description of `family` can decide."""
    return {family, *(family + ending for ending in _TOTALS)}
