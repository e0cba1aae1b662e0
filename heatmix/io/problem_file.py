"""Read a problem file into the keywords of `Problem`, and apply the settings of `--set`."""

import re
import tomllib
from collections.abc import Iterable, Mapping
from pathlib import Path

from heatmix.decoding import PathLike, read_text
from heatmix.errors import InputError, in_file, suggestion
from heatmix.problem.keys import FULL_NAMES, KEYS, SECTIONS, WHOLE_SECTIONS
from heatmix.problem.measurements import MeasurementKeys
from heatmix.problem.normalise import TableKeys
from heatmix.problem.parameters import names_in
from heatmix.problem.problem import Problem, problem_from
from heatmix.problem.sections import declared, matching
from heatmix.problem.tracking import TrackingKeys

MAX_BYTES = 4_000_000  # room for any listed grid, while a mesh given by mistake is not read

# The keys of whole sections that a setting may name alone, since no other section has them.
_HOMES = {
    name: section
    for section, keys in (("tracking", TrackingKeys), ("measurements", MeasurementKeys))
    for name in declared(keys)
    if name not in KEYS and name not in declared(TableKeys)
}


_HOLD_NAMES = ("walls", "heaters", "groups", "sensors", "probes", "parameters", "limits")


def load(path: PathLike) -> Problem:
    """Read and check the problem file at `path`. The paths in it are relative to the file."""
    return load_with(path, ())


def load_with(path: PathLike, settings: Iterable[str]) -> Problem:
    """Read the file at `path`, and override keys with `settings` such as "epsilon=1e-8"."""
    with in_file(path):
        # A byte of an unknown code page is harmless in a comment, and refused in a value.
        keys = _flatten(_parse(read_text(Path(path), "a problem file", MAX_BYTES)))
        if isinstance(mesh := keys.get("mesh"), str):
            file = Path(path).parent / mesh.replace("\\", "/")
            keys["mesh"] = _saved_mesh(file) if file.suffix == ".npz" else file
        keys = {key: _tables_beside(Path(path).parent, key, value) for key, value in keys.items()}
        return problem_from(with_settings(keys, map(_setting, settings)))


def _saved_mesh(path: Path) -> object:
    from heatmix.io.archive import read_mesh  # which takes long to import

    return read_mesh(path)


def _parse(text: str) -> dict[str, object]:
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise InputError("its lists are nested too deeply") from None
    except ValueError as error:
        found = re.search(r"at line (\d+)", str(error))
        line = text.split("\n")[int(found[1]) - 1] if found else text.strip().split("\n")[-1]
        line = line.split("#")[0].strip()
        raise InputError(f"not valid TOML: {error}: {line[:80]!r}; {_mend(line)}") from None


def _mend(line: str) -> str:
    """Advice for a line that is not TOML."""
    if re.search(r"=\s*-?\d+,\d", line):
        return "write decimals with a point, as in 0.5, not with a comma"
    if re.search(r"[“”‘’]", line):
        return 'use straight quotes (")'
    if re.search(r"(?<![\w])\.\d|\d\.(?!\d)", line):
        return "write a digit on each side of a decimal point, as in 0.5 or 1.0"
    return "write each key once as key = value, with formulas and words in quotes"


def _flatten(document: dict[str, object]) -> dict[str, object]:
    """The keywords that the sections of a file give."""
    keys: dict[str, object] = {}
    for written, table in document.items():
        section = written.strip().lower()
        if section in KEYS and (home := KEYS[section].section):
            raise InputError(f"the key {written} stands outside its section; put it under [{home}]")
        if section not in (known := (*SECTIONS, *WHOLE_SECTIONS)):
            raise InputError(f"the section [{written}] is unknown; {suggestion(section, known)}")
        if not isinstance(table, dict):
            raise InputError(f"{written} must be a section; start it with a line [{section}]")
        entries: list[tuple[str, object]] = [(section, table)]
        if section in SECTIONS:
            entries = [(_keyword(f"{section}.{key}"), value) for key, value in table.items()]
        for key, value in entries:
            if key in keys:
                raise InputError(f"{FULL_NAMES[key]} is given twice; keep one")
            keys[key] = value
    return keys


def _tables_beside(folder: Path, key: str, value: object) -> object:
    """The value of a key, with the paths of its tables taken from a folder."""
    if isinstance(value, list):
        return [_tables_beside(folder, key, item) for item in value]
    if not isinstance(value, dict):
        return value
    found = {name: _tables_beside(folder, name, item) for name, item in value.items()}
    if key.strip().lower() not in _HOLD_NAMES:
        for name, item in value.items():
            if name.strip().lower() == "table" and isinstance(item, str):
                found[name] = str(folder / item.replace("\\", "/"))
    return found


def _keyword(written: str) -> str:
    """That of a key, which may be written with its section, and in any letter case."""
    section, _, key = written.strip().lower().rpartition(".")
    key = key.strip()
    if key not in FULL_NAMES:
        near = suggestion(key, FULL_NAMES)
        advice = near if near.endswith("?") else suggestion(key, SECTIONS.get(section, FULL_NAMES))
        raise InputError(f"the key {written} is unknown; {advice}")
    if section and FULL_NAMES[key] != f"{section}.{key}":
        home = f"the section [{key}]" if key in WHOLE_SECTIONS else FULL_NAMES[key]
        raise InputError(f"the key {written} is in the wrong section; it is {home}")
    return key


def _setting(text: str) -> tuple[str, object]:
    name, equals, value = text.partition("=")
    if not equals:
        raise InputError(f"--set {text}: write KEY=VALUE, as in control.epsilon=1e-8")
    return name, value_of(value)


def value_of(text: str) -> object:
    """A TOML value from the command line, where a bare word is a string."""
    try:
        (value,) = tomllib.loads(f"value = {text}").values()
    except (ValueError, RecursionError):
        return text.strip()
    return value


def path_of(name: str, parameters: object) -> list[str]:
    """The keyword and the keys within it that a dotted name stands for, beside these parameters."""
    known = list(parameters) if isinstance(parameters, Mapping) else []
    parts = [part.strip().strip('"') for part in re.findall(r'\s*"[^"]*"\s*|[^.]+', name)] or [""]
    if (word := parts[0]) in known and not (parts[1:] and word in (*SECTIONS, *WHOLE_SECTIONS)):
        if word in FULL_NAMES or word in _HOMES:
            key = FULL_NAMES.get(word) or f"{_HOMES[word]}.{word}"
            raise InputError(f"{word} is a parameter and a key; write parameters.{word} or {key}")
        return ["parameters", *parts]
    if home := _HOMES.get(word.lower()):
        parts.insert(0, home)
    head = 1 if (first := parts[0].lower()) in FULL_NAMES else 2
    if first not in (*FULL_NAMES, *SECTIONS):
        if len(parts) > 1:
            advice = suggestion(first, (*SECTIONS, *WHOLE_SECTIONS))
            raise InputError(f"{name}: the section {word} is unknown; {advice}")
        if known:
            advice = suggestion(word, (*known, *FULL_NAMES))
            raise InputError(f"{word} is neither a key nor a parameter; {advice}")
    return [_keyword(".".join(parts[:head])), *parts[head:]]


def with_settings(
    keys: Mapping[str, object], settings: Iterable[tuple[str, object]]
) -> dict[str, object]:
    """The keywords, with the keys and the parameters of these names set to these values."""
    changed, added = dict(keys), []
    for name, value in settings:
        parameters = _entries(changed.get("parameters"))
        path = path_of(name, parameters)
        if path[0] == "parameters" and path[1:]:
            added += [] if path[1] in parameters else [path[1]]
            entry = _parameter(parameters.get(path[1]), path[2:], value)
            path, value = path[:1], parameters | {path[1]: entry}
        changed = _with(changed, path, value)
    for name in added:
        if name not in names_in(changed):
            known = _entries(keys.get("parameters"))
            advice = suggestion(name, known) if known else "write it in one, or leave it out"
            raise InputError(f"parameters.{name} is new, and no formula uses it; {advice}")
    return changed


def _parameter(old: object, path: list[str], new: object) -> object:
    """A number is the guess of a parameter that has bounds, so setting either keeps the other."""
    if not path and (isinstance(new, Mapping) or not isinstance(old, Mapping)):
        return new
    return _with(old if isinstance(old, Mapping) else {"guess": old}, path or ["guess"], new)


def _entries(value: object) -> dict[str, object]:
    return dict(value) if isinstance(value, Mapping) else {}


def _with(old: object, path: list[str], new: object) -> dict[str, object]:
    """A dictionary with what lies at a path of keys replaced."""
    entries = _entries(old)
    key = matching(path[0], entries) or path[0]
    return entries | {key: _with(entries.get(key), path[1:], new) if path[1:] else new}
