"""Text files as editors, spreadsheets and loggers save them."""

import codecs
import os
import re
from pathlib import Path

from heatmix.errors import InputError

type PathLike = str | os.PathLike[str]

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, kind: str, max_bytes: int, code_page: str = "utf-8") -> str:
    """The text of a file, with plain line ends and spaces. Raises InputError with the reason alone.

    `kind` names such a file, for when it is over `max_bytes`. A file that is not Unicode is read
    in `code_page`, and a byte that has no meaning there becomes U+FFFD.
    """
    try:
        with path.open("rb") as file:
            raw = file.read(max_bytes + 1)
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the path") from None
    if len(raw) > max_bytes:
        raise InputError(f"it is over {max_bytes:,} bytes, the limit for {kind}")
    encoding = next((name for mark, name in _MARKS if raw.startswith(mark)), "utf-8")
    if encoding == "utf-8" and b"\0" in raw[:4]:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        is_unicode = encoding != "utf-8" or raw.startswith(codecs.BOM_UTF8)
        text = raw.decode(encoding if is_unicode else code_page, errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")
    return re.sub(r"\r\n?", "\n", text).replace("\u00a0", " ")
