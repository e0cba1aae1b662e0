"""The example problem files beside this module. The first line of each says what it is."""

from importlib.resources import files

from heatmix.errors import InputError


def _all() -> dict[str, str]:
    paths = sorted(files(__name__).iterdir(), key=lambda path: path.name)
    return {p.name[:-5]: p.read_text(encoding="utf-8") for p in paths if p.name.endswith(".toml")}


def listing() -> str:
    lines = [f"  {name:15}{text.splitlines()[0].lstrip('# ')}" for name, text in _all().items()]
    return "\n".join(["Examples:", *lines, "", "Start from one: heatmix new rod > rod.toml", ""])


def text_of(name: str) -> str:
    examples = _all()
    if (key := name.lower().removesuffix(".toml")) not in examples:
        raise InputError(f"there is no example {name!r}; choose from {', '.join(examples)}")
    return examples[key]
