"""Small pieces of state, each saved under a key of its own when it has changed."""

import functools
from collections.abc import Callable, Iterator, MutableMapping
from typing import Any, Generic, NamedTuple, TypeVar

from pydantic import AliasChoices, BaseModel, ConfigDict, Field, TypeAdapter

from stream_detector.core.store import Changes, Store

T = TypeVar("T")
M = TypeVar("M", bound=BaseModel)

_PIECE = 256


class Codec(NamedTuple, Generic[T]):
    """How a document becomes bytes, and back."""

    encode: Callable[[T], bytes]
    decode: Callable[[bytes], T]


def as_json(kind: type[T]) -> Codec[T]:
    """JSON for a dataclass or a plain type. Numbers come back exactly, infinite ones too.

    A field that was not stored takes its default, and one that no longer exists is dropped.
    """

    @functools.cache
    def adapter() -> TypeAdapter[Any]:
        wrapped: Any = tuple[kind]  # type: ignore[valid-type]  # a bare dataclass takes no config
        return TypeAdapter(wrapped, config=ConfigDict(ser_json_inf_nan="constants"))

    return Codec(
        lambda document: adapter().dump_json((document,)),
        lambda data: adapter().validate_json(data)[0],
    )


def renamed(name: str, former: str) -> Any:
    """Annotates a dataclass's field, so that JSON which has it under its former name is read."""
    return Field(validation_alias=AliasChoices(name, former))


def as_model(kind: type[M]) -> Codec[M]:
    """JSON for a pydantic model, without the keys that have no value."""
    return Codec(
        lambda model: model.model_dump_json(exclude_none=True).encode(), kind.model_validate_json
    )


class Documents(MutableMapping[bytes, T]):
    """A dictionary that knows what changed. After changing a document in place, assign or touch it.

    A document of one series has a key that is the series' key, or that and a zero byte and more.
    """

    def __init__(self, store: Store, prefix: bytes, codec: Codec[T]) -> None:
        self._prefix = prefix
        self._encode = codec.encode
        self._changed: set[bytes] = set()
        self._documents = {
            key[len(prefix) :]: codec.decode(data)
            for key in list(store.keys(prefix))
            if (data := store.get(key)) is not None
        }
        # The inherited method costs ten times as much, and some callers run once a value.
        self.get = self._documents.get  # type: ignore[method-assign]

    def __getitem__(self, key: bytes) -> T:
        return self._documents[key]

    def __contains__(self, key: object) -> bool:
        return key in self._documents

    def __setitem__(self, key: bytes, document: T) -> None:
        self._documents[key] = document
        self._changed.add(key)

    def __delitem__(self, key: bytes) -> None:
        del self._documents[key]
        self._changed.add(key)

    def __iter__(self) -> Iterator[bytes]:
        # In key order, so that nothing depends on whether there was a load in between.
        return iter(sorted(self._documents))

    def __len__(self) -> int:
        return len(self._documents)

    def touch(self, key: bytes) -> None:
        """Note that a document was changed in place."""
        self._changed.add(key)

    def of_series(self, series_keys: set[bytes]) -> list[bytes]:
        """The keys of the documents that belong to these series."""
        return sorted(key for key in self._documents if owner_of(key) in series_keys)

    def save(self) -> Changes:
        """What changed since the last save."""
        return {key: data for piece in self.save_pieces() for key, data in piece.items()}

    def save_pieces(self) -> Iterator[Changes]:
        """The same, encoded a few hundred documents at a time."""
        changed, self._changed = sorted(self._changed), set()
        for start in range(0, len(changed), _PIECE):
            yield {
                self._prefix + key: self._encode(self[key]) if key in self else None
                for key in changed[start : start + _PIECE]
            }


def owner_of(key: bytes) -> bytes:
    """The key of the series that a document belongs to."""
    return key.partition(b"\0")[0]
