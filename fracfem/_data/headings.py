"""What a column's heading says: its name, its unit, and whether it is a time."""

import re

_SPELLED_TIME = r"(?:milli)?seconds?|minutes?|hours?|days?|weeks?|months?|years?"
_TIME_UNIT = rf"{_SPELLED_TIME}|[nuµμm]?s|m?secs?|mins?|h|hrs?|d|wk|a|y|yrs?"
_UNIT = (
    rf"(?:{_TIME_UNIT}|[pnuµμmcdhk]?(?:g|m|l|mol|pa|bar|j|w|v)|°?[ckf]|deg_?[cf]|ft|pp[mb]|%|pct)"
    r"(?:\^?-?[1-3]|[²³])?"
)
_UNITS = re.compile(rf"{_UNIT}(?:(?:[ _/.*·]|[ _]per[ _]){_UNIT})*", re.IGNORECASE)
_BRACKETED = re.compile(r"(.*?[^\s/])[\s/_]*(?:\((.*)\)|\[(.*)\])", re.DOTALL)
_BEFORE_UNIT = re.compile(r"[ _]in[ _]|\s*[/,]\s*|[\s_.]+")
_TIME = re.compile(r"t|times?|zeit|temps|tiempo|tempo|elapsed(?:[ _.]?time)?|time[ _.]?elapsed")
_TIME_WORDS = {"time", "timestamp", "elapsed", "duration", "dauer", "zeit"}
_TIME_NAMES = re.compile(rf"{_SPELLED_TIME}|m?secs?|mins?|hrs?|yrs?|age|tage?|stunden?")
_ABOUT_TIME = re.compile(r"\b(?:per|over|vs|versus|against|with|of)(?: unit)? time|time series")
_LONGEST = 200  # characters; more is a sentence, and not worth searching for a unit


def split_unit(heading: str) -> tuple[str, str]:
    """The name and the unit in "t (min)", "t [s]", "Time/s" or "time_s".

    Without brackets only known units count, since total_sd or total/area is no total.
    """
    if len(heading) > _LONGEST:
        return heading, ""
    if match := _BRACKETED.fullmatch(heading):
        return match[1], (match[2] or match[3] or "").strip()
    for match in _BEFORE_UNIT.finditer(heading, 1):
        unit = heading[match.end() :].rstrip(".")  # R writes "t (min)" as t..min.
        if _UNITS.fullmatch(unit):
            return heading[: match.start()], unit
    return heading, ""


def bare_unit(cell: str) -> str:
    """A cell from a row of units, without its brackets."""
    return cell[1:-1].strip() if cell[:1] + cell[-1:] in ("()", "[]") else cell


def is_time_unit(unit: str) -> bool:
    """Case matters in a symbol: A, S, H and mS are electrical units."""
    unit = bare_unit(unit)
    symbol = re.fullmatch(r"[AH]|[nuµμm]?S", unit)
    return not symbol and bool(re.fullmatch(_TIME_UNIT, unit, re.IGNORECASE))


def is_time(heading: str, unit: str = "") -> bool:
    name, own = split_unit(heading)
    unit = own or unit
    if name == "T" and unit and not is_time_unit(unit):  # a temperature
        return False
    return bool(_TIME.fullmatch(name.lower()))


def spells_time_unit(heading: str) -> bool:
    """Whether the heading is a word such as "Days", which unlike "min" has no other meaning."""
    return bool(re.fullmatch(_SPELLED_TIME, split_unit(heading)[0].lower()))


def hints_at_time(heading: str, unit: str = "") -> bool:
    """Weaker signs than `is_time`, as in "Days", "Pumping time" or "Dauer (h)"."""
    name, own = split_unit(heading)
    words = re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    worded = _TIME_WORDS.intersection(words) and not _ABOUT_TIME.search(" ".join(words))
    # Only in brackets, or else the head "water_h" and the rate "q_a" would be times.
    bracketed = own if _BRACKETED.fullmatch(heading[:_LONGEST]) else unit
    return bool(worded or _TIME_NAMES.fullmatch(name.lower())) or is_time_unit(bracketed)
