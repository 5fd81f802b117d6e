"""What a time looks like within a line of a log."""

_MONTH = "(?:Jan|Feb|Mar|Apr|May|Jun|Jul|Aug|Sep|Oct|Nov|Dec)"
CLOCK = r"\d\d:\d\d:\d\d(?:[.,]\d+)?"
_DAY = rf"(?:\d{{4}}[-/.]\d\d[-/.]\d\d|\d\d?[-/ ]{_MONTH}[-/ ]\d{{4}}|\d\d?[/.]\d\d?[/.]\d{{4}})"
_ZONE = r"(?:Z| ?[-+]\d\d:?\d\d)?"

DATED = rf"{_DAY}(?:[T :_]|,? - |, ){CLOCK}{_ZONE}|{_MONTH} +\d\d? {CLOCK}(?: \d{{4}}\b)?"
EPOCH = r"\b[12]\d{9}(?:\d{3}){0,3}(?:\.\d+)?\b"
