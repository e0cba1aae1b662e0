"""The syntax of an Abaqus input file: cards of a keyword, its parameters, and lines of data."""

import re
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import NamedTuple

from heatmix.errors import InputError
from heatmix.meshes.decks import deck_text, included_file

# The keywords that bear on the mesh, without their blanks, and their parameters that do.
_PARAMETERS = {
    "NODE": ("NSET", "SYSTEM", "INPUT"),
    "ELEMENT": ("TYPE", "ELSET", "INPUT"),
    "NSET": ("NSET", "ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "ELSET": ("ELSET", "GENERATE", "INSTANCE", "INTERNAL", "UNSORTED"),
    "SURFACE": ("NAME", "TYPE", "COMBINE", "CROP", "INTERNAL"),
    "INSTANCE": ("NAME",),
    "INCLUDE": ("INPUT",),
    **dict.fromkeys(("SYSTEM", "PART", "ENDPART", "ENDINSTANCE"), ()),
}
# Those that make or move nodes and elements by a rule, or from the results of another job.
_GENERATORS = (
    *("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY"),
    *("IMPORT", "IMPERFECTION", "SYMMETRICMODELGENERATION"),
)


class Card(NamedTuple):
    keyword: str
    parameters: dict[str, str]
    lines: list[str]

    @property
    def rows(self) -> list[list[str]]:
        return [_words(line) for line in self.lines]


def read_cards(path: Path) -> list[Card]:
    """With included files in place, and abbreviations spelled out."""
    cards: list[Card] = []
    for item in _cards_and_data((path,)):
        if isinstance(item, Card):
            cards.append(item)
        elif cards:
            cards[-1].lines.append(item)
    return cards


def _cards_and_data(files: tuple[Path, ...]) -> Iterator[Card | str]:
    """Those of the last file. Data may belong to a card in another file."""
    stripped = map(str.strip, deck_text(files[-1]).splitlines())
    unread = [line for line in stripped if line and not line.startswith("**")][::-1]
    while unread:
        if not (line := unread.pop()).startswith("*"):
            yield line
            continue
        keyword = _spelled_out(_words(line[1:])[0], (*_PARAMETERS, *_GENERATORS))
        if keyword in _GENERATORS:
            raise InputError(f"it uses *{keyword}; write it with every node and element listed")
        known = _PARAMETERS.get(keyword, ())
        # A comma continues the line, but some writers leave one before the data too.
        while line.endswith(",") and unread and _starts_with_parameter(unread[-1], known):
            line += unread.pop()
        pairs = (word.partition("=") for word in _words(line)[1:])
        parameters = {_spelled_out(key, known): value.strip(' \t"') for key, _, value in pairs}
        if keyword != "INCLUDE":
            yield Card(keyword, parameters, [])
        if "INPUT" in known and "INPUT" in parameters:
            yield from _cards_and_data((*files, included_file(parameters["INPUT"], files)))


def _starts_with_parameter(line: str, known: Collection[str]) -> bool:
    first = _words(line)[0]
    return not line.startswith("*") and ("=" in first or _spelled_out(first, known) in known)


def _spelled_out(word: str, known: Collection[str]) -> str:
    """Blanks and case do not count, and any start of a word that tells it from the rest will do."""
    word = "".join(word.upper().split())
    matches = [name for name in known if name.startswith(word)]
    return matches[0] if word and len(matches) == 1 else word


def _words(line: str) -> list[str]:
    """Split at the commas that are not in quotes."""
    line = line.rstrip(", \t")
    words = re.split(r',(?=[^"]*(?:"[^"]*"[^"]*)*$)', line) if '"' in line else line.split(",")
    return [word.strip() for word in words]
