"""How a key is declared, and how a section that holds keys of its own is read.

A class declares keys by annotating each with its type and its `Key`:

    price: Annotated[float, Key(normalise.above_zero, "the factor on its cost")]

`Keys` does so for the keywords of `Problem`, and a TypedDict for each kind of dictionary in them.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass
from functools import cache
from typing import cast, get_type_hints

from heatmix.errors import InputError, suggestion
from heatmix.model.domain import Domain
from heatmix.problem.values import as_lists, bad, blaming


@dataclass(frozen=True)
class NeedsDomain:
    """A decorator for a normaliser that needs the domain, as for its number of axes."""

    normalise: Callable[[object, Domain], object]


@dataclass(frozen=True, repr=False)
class Key:
    """All that is known of a key, besides the name, the type and the default that stand with it."""

    normaliser: Callable[[object], object] | NeedsDomain
    """Brings a value into one shape, however it was written, or raises InputError with why not."""
    meaning: str
    """The manual's entry for the key starts with these words."""
    section: str = ""
    """Of the problem file, for a keyword of `Problem` that is not a whole section itself."""
    required: str = ""
    """If the key must be given, a value to suggest when it is missing."""
    alternatives: tuple[str, ...] = ()
    """The keywords that may be given in place of a required key."""
    may_be_zero: bool = True
    """Whether zero passes its checks, and so can stand in for a callable that was not saved."""

    def __repr__(self) -> str:
        return repr(self.meaning)

    def normalised(self, value: object, domain: Domain | None = None) -> object:
        if not isinstance(self.normaliser, NeedsDomain):
            return self.normaliser(value)
        assert domain is not None
        return self.normaliser.normalise(value, domain)


@cache
def declared(keys: type) -> dict[str, Key]:
    """The keys that a class declares, in order."""
    hints = get_type_hints(keys, include_extras=True)
    return {name: hint.__metadata__[0] for name, hint in hints.items()}


class FrozenDict[V](Mapping[str, V]):
    """A dictionary that cannot be changed, so that a problem cannot be, and has a hash."""

    def __init__(self, entries: Mapping[str, V]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> V:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __or__(self, other: Mapping[str, V]) -> dict[str, V]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(as_lists(self))


def read_section[S](name: str, value: object, keys: type[S], example: str, domain: Domain) -> S:
    """The section of this full name, frozen, with each value normalised as `keys` declares."""
    known = declared(cast(type, keys))
    with blaming(name, value):
        entries = known_keys(value, known, example)
    for key, item in entries.items():
        with blaming(f"{name}.{key}", item):
            entries[key] = known[key].normalised(item, domain)
    return cast(S, FrozenDict(entries))


def read_sections[S](
    name: str, value: object, keys: type[S], example: str, domain: Domain
) -> Iterator[tuple[str, S]]:
    """The sections [name.NAME], by the user's names."""
    for own, entry in own_names(value, example).items():
        if not isinstance(entry, Mapping):
            raise bad(f"{name}.{own}", entry, f"each {name[:-1]} has a section, as in {example}")
        yield own, read_section(f"{name}.{own}", entry, keys, example, domain)


def known_keys(value: object, known: Iterable[str], example: str) -> dict[str, object]:
    """The entries that are not None, under keys that may have been in any letter case."""
    if not isinstance(value, Mapping):
        raise InputError(f"write it with keys, as in {example}")
    entries = {}
    for written, item in value.items():
        if (key := str(written).strip().lower()) not in known:
            raise InputError(f"the key {written!r} is unknown here; {suggestion(key, known)}")
        if key in entries:
            raise InputError(f"the key {key} is given twice; keep one")
        if item is not None:
            entries[key] = item
    return entries


def own_names(value: object, example: str) -> dict[str, object]:
    """The entries that are not None, under names of the user's choosing."""
    if not isinstance(value, Mapping):
        raise InputError(f"give each by its name, as in {example}")
    entries = {}
    for written, item in value.items():
        if not (name := str(written).strip()) or not name.isprintable():
            raise InputError(f"{written!r} cannot be a name; use letters and digits")
        if name in entries:
            raise InputError(f"{name} is given twice; keep one")
        if item is not None:
            entries[name] = item
    return entries


def matching(word: str, names: Iterable[str]) -> str | None:
    """The name that is spelled so, or else the only one that differs just in letter case."""
    alike = [name for name in names if name.casefold() == word.casefold()]
    if word in alike:
        return word
    return alike[0] if len(alike) == 1 else None


def require_one(name: str, section: Mapping[str, object], **examples: str) -> None:
    """The section of this full name has just one of the keys, which come with examples."""
    given = [f"{name}.{key}" for key in examples if key in section]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} are both given; keep one of the two")
    if not given:
        choices = ", or ".join(f"{key} = {example}" for key, example in examples.items())
        raise InputError(f"{name}.{next(iter(examples))} is missing; add {choices}")
