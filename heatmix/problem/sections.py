"""Values that hold keys of their own, such as a wall or a heater."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

from heatmix.errors import InputError, suggestion
from heatmix.problem.values import as_lists, blaming

type Shapers = Mapping[str, Callable[[Any], Any]]
"""For each key, the function that brings its value into one shape."""


class Section(Mapping[str, Any]):
    """A dictionary that cannot be changed."""

    def __init__(self, entries: Mapping[str, Any]) -> None:
        self._entries = dict(entries)

    def __getitem__(self, key: str) -> Any:
        return self._entries[key]

    def __iter__(self) -> Iterator[str]:
        return iter(self._entries)

    def __len__(self) -> int:
        return len(self._entries)

    def __hash__(self) -> int:
        return hash(frozenset(self._entries.items()))

    def __or__(self, other: Mapping[str, Any]) -> dict[str, Any]:
        return {**self, **other}

    def __repr__(self) -> str:
        return repr(as_lists(self))


def known_keys(value: Any, known: Iterable[str], example: str) -> dict[str, Any]:
    """The entries that are not None, under keys that may have been in any letter case."""
    if not isinstance(value, Mapping):
        raise InputError(f"write it with keys, as in {example}")
    known, entries = tuple(known), {}
    for written, item in value.items():
        if (key := str(written).strip().lower()) not in known:
            raise InputError(f"the key {written!r} is unknown here; {suggestion(key, known)}")
        if key in entries:
            raise InputError(f"the key {key} is given twice; keep one")
        if item is not None:
            entries[key] = item
    return entries


def shaped(name: str, value: Any, shapers: Shapers, example: str) -> Section:
    """The section of this full name, with each value in its shape."""
    with blaming(name, value):
        entries = known_keys(value, shapers, example)
    for key, item in entries.items():
        with blaming(f"{name}.{key}", item):
            entries[key] = shapers[key](item)
    return Section(entries)


def own_names(value: Any, example: str) -> dict[str, Any]:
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
    return word if word in alike else alike[0] if len(alike) == 1 else None


def require_one(name: str, section: Mapping[str, Any], examples: Mapping[str, str]) -> None:
    """The section of this full name has just one of the keys, which come with examples."""
    given = [f"{name}.{key}" for key in examples if section.get(key) is not None]
    if len(given) > 1:
        raise InputError(f"{given[0]} and {given[1]} are both given; keep one of the two")
    if not given:
        choices = ", or ".join(f"{key} = {example}" for key, example in examples.items())
        raise InputError(f"{name}.{next(iter(examples))} is missing; add {choices}")
