"""Recognise text that says whether numbers are age-standardised, and by which standard."""

import re

from hpvjax.tables.words import STANDARDISED

CRUDE = "crude"
MIXED = "crude and standardised"
OTHER_STANDARD = "another standard"

_CRUDE = (
    r"\bcrude\b|\bage[ -]specific\b"
    r"|\b(?:un|non|not)[ -]?(?:age[ -]?)?(?:standardi[sz]ed|adjusted)\b"
)
_STANDARDISED = "|".join(
    [
        r"\bage(?:\W*(?:and )?sex)?\W*(?:standardi[sz](?:ed|ation)|adj(?:usted)?|std)",
        r"\b(?:adjusted|standardi[sz]ed) (?:for|by) age\b",
        r"\b(?:[ew]?as[im]?r|aa[im]r|dsr)(?:w|world)?(?![a-z])",
        r"(?:^adj(?:usted)?|\bstd) ?(?=rate)",
        # An assay or a questionnaire may be standardised too.
        r"\bstandardi[sz]ed(?=\W*(?:$|to\b|per\b|who\b|segi|world))",
        r"\bstandardi[sz]ed(?=\W*(?:\w+\W+){0,3}(?:rate|incid|mortal|(?:sero)?preval))",
        r"\b(?:world|who|segi|european) standard\b|\bstandard population\b",
    ]
)
_OTHER_NAMES = r"\b(?:europe(?:an)?|esp|u\.?s\.?a?|nordic|gbd|national|australian|canadian)"
# The first that matches names the standard. To cancer registries, the world standard is Segi's.
_NAMES = [
    (
        OTHER_STANDARD,
        rf"{_OTHER_NAMES}[ \d]*(?:standard\b|std|census)|\([ \d]*{_OTHER_NAMES}[ \d]*\)"
        r"|\(e\)|\beasr\b|\basr (?:e|europe(?:an)?)\b"
        r"|(?:standardi[sz]ed|adjusted) to (?!.*\b(?:who|world|segi))",
    ),
    (f"segi-{STANDARDISED}", r"\bsegi\b"),
    (
        f"who-{STANDARDISED}",
        r"\b(?:who|world health organi[sz]ation)(?:'s)?\b"
        r"(?=[\W\d]*(?:$|world|standard|std|age\b|as[im]?r\b|population|per\b))",
    ),
    (
        f"segi-{STANDARDISED}",
        r"\(w(?:orld)?\)|\bwasr\b|\bas[im]?r\W*w(?:orld)?\b|\bworld (?:standard|std|pop|age\b)"
        r"|(?:rates?|standardi[sz]ed)\W+world\b(?! health| bank)",
    ),
]
# All that `standard_in` understands.
PHRASES = re.compile(
    rf"{_CRUDE}|{_STANDARDISED}|\b(?:standardi[sz]ed|standard|population|segi|who|world)\b|\(w\)"
    r"|(?<=asr) w\b"
)


def standard_in(text: str) -> str:
    """Return the standardised age that a text speaks of, or CRUDE, MIXED, OTHER_STANDARD or ""."""
    text = re.sub(r"[\s_]+", " ", text[:500].casefold())
    text, mentions_of_crude = re.subn(_CRUDE, " ", text)
    if not re.search(_STANDARDISED, text):
        return CRUDE if mentions_of_crude else ""
    if mentions_of_crude:
        return MIXED
    return next((name for name, pattern in _NAMES if re.search(pattern, text)), STANDARDISED)
