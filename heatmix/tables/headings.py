"""What a column's heading says: its name, and whether it is time and in which unit."""

import re

from heatmix.tables.stamps import DAY

SECONDS = {"ns": 1e-9, "us": 1e-6, "ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": DAY}
UNIT_IN_NAME = re.compile(r"\s*(?:\[[^\[\]]*\]|\([^()]*\)|\{[^{}]*\}|（[^（）]*）)$")

_SPELLINGS = {
    "ns": "ns|nanos(?:econds?)?",
    "us": "[uµμ]s(?:ecs?)?|micros(?:econds?)?",
    "ms": "ms(?:ecs?)?|millis(?:e[ck]\\w*)?",
    "s": "s|se[ck]s?|(?:second|sekund|segund)\\w*",
    "min": "mins?|mn|minut\\w*",
    "h": "h|hrs?|hours?|std|stunden?|heures?|horas?",
    "d": "d|days?|tage?|jours?",
}
_FORMS = {
    "hh:mm": "h+:m",
    "mm:ss": "m(?:m|in)?:s",
    "ymd": "y[-/.]m+[-/.]d",
    "dmy": "[dt][-/.]m+[-/.][yj]",
    "mdy": "m[-/.]d+[-/.]y",
}
_PLAIN_TIME = re.compile(
    r"t|(?:elapsed|time|zeit|temps|tiempo|tempo|tijd)(?:stamp)?(?:[\W_].*)?", re.I
)
_TIME = re.compile(
    r"\b(?:(?:run|date|unix)?time(?:stamp)?|elapsed|epoch|duration|x value|\w*zeit|dauer|temps"
    r"|tiempo|tempo|tijd|seconds|secs?|minutes|hours|millis|时间|時間|время)\b"
)
_DATE = re.compile(r"\b(?:date(?:time)?|datum|fecha|(?:time)?stamp|ts)\b")
_COUNTER = re.compile(
    r"#|(?:n[or°º]?|num|number|i|id|idx|index|rn|rec|record|row|line|sample|scan|sweep|count|counter"
    r"|point|reading|unnamed)s?\b.*"
)


def without_unit(heading: str) -> str:
    return UNIT_IN_NAME.sub("", heading) or heading


def short_names(heading: str) -> set[str]:
    """HOBO writes "Temp, °C (LGR S/N: 1, LBL: near)", and PicoLog "near Ave. (C)"."""
    name = without_unit(heading)
    labels = re.findall(r"(?:LBL|SEN S/N): ([^,)]+)", heading)
    return {name.rsplit(",", 1)[0].strip(), re.sub(r"(?i) (?:Ave\.|Last)$", "", name), *labels}


def _words(text: str) -> str:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", text)
    return " ".join(re.findall(r"[^\W\d_]+|#", spaced)).lower()


def time_unit(heading: str) -> str | None:
    """The key of `SECONDS` that it names, in its brackets if it has some."""
    named = _words(heading[len(without_unit(heading)) :]) or _words(heading)
    words = named.replace("of day", "").split()
    units = (u for w in words for u, spelled in _SPELLINGS.items() if re.fullmatch(spelled, w))
    return next(units, None)


def time_forms(heading: str) -> list[str]:
    """Those that it spells out, as "Time (mm:ss)" does."""
    return [form for form, spelled in _FORMS.items() if re.search(spelled, heading, re.I)]


def starts_with_time(heading: str) -> bool:
    return bool(_PLAIN_TIME.fullmatch(without_unit(heading)))


def names_time(heading: str) -> bool:
    """T is a temperature, and "t (°C)" too, unless a unit of time goes with it."""
    name = without_unit(heading)
    unit = _words(heading[len(name) :])
    if " " not in unit and time_unit(unit):
        return True
    if _words(name).split()[:1] == ["t"]:
        return heading == "t" or (name[0] == "t" and bool(time_unit(heading)))
    return bool(_TIME.search(_words(name))) and "°" not in heading


def names_date(heading: str) -> bool:
    return bool(_DATE.search(_words(heading)))


def names_counter(heading: str) -> bool:
    return bool(_COUNTER.fullmatch(_words(heading)))
