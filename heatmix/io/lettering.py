"""Letters that the default font lacks, as in a heater's name in Chinese."""

from functools import cache
from pathlib import Path

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.text import Text


def make_legible(figure: Figure) -> None:
    """Give each such letter an installed font that has it, or else write its code point."""
    for text in figure.findobj(Text):
        own = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
        lacking = {c for c in text.get_text() if c != "\n" and not own.get_char_index(ord(c))}
        if families := {letter: _family_with(letter) for letter in sorted(lacking)}:
            text.set_fontfamily([*text.get_fontfamily(), *filter(None, families.values())])
            codes = {ord(c): f"[U+{ord(c):04X}]" for c, family in families.items() if not family}
            text.set_text(text.get_text().translate(codes))


@cache
def _family_with(letter: str) -> str | None:
    for font in sorted(font_manager.fontManager.ttflist, key=lambda font: font.name):
        is_regular = font.style == "normal" and font.weight in (400, "normal")
        is_boxes = "LastResort" in font.name.replace(" ", "")  # it has a box for every letter
        if not is_regular or is_boxes or not Path(font.fname).exists():
            continue
        if font_manager.get_font(font.fname).get_char_index(ord(letter)):
            return font.name
    return None
