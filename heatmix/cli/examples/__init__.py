"""The example problem files beside this module, and the tables that they name.

The first line of a problem file says what it is.
"""

from importlib.resources import files

from heatmix.errors import InputError


def _all(suffix: str = ".toml") -> dict[str, str]:
    paths = sorted(files(__name__).iterdir(), key=lambda path: path.name)
    named = {p.name.removesuffix(".toml"): p for p in paths if p.name.endswith(suffix)}
    return {name: path.read_text(encoding="utf-8") for name, path in named.items()}


def tables_of(text: str) -> list[str]:
    """The tables that an example's text names."""
    return [name for name in _all(".csv") if f'"{name}"' in text]


def listing() -> str:
    lines = []
    for name, text in _all().items():
        lines.append(f"  {name:15}{text.splitlines()[0].lstrip('# ')}")
        lines += [f"  {table:15}The table for {name}." for table in tables_of(text)]
    return "\n".join(["Examples:", *lines, "", "Start from one: heatmix new rod > rod.toml", ""])


def text_of(name: str) -> str:
    examples = _all() | _all(".csv")
    if (key := name.lower().removesuffix(".toml")) not in examples:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(examples)}")
    return examples[key]
