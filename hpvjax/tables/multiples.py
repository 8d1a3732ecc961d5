"""Recognise text that says how many people a population's 1 stands for, as "in thousands" does."""

import math
import re

_WORDS = {
    "tens?": 10,
    "hundreds?": 100,
    "thousands?|thous|ths|thsd|tsd|tausend|milliers?|miles|milhares|migliaia|ribu": 10**3,
    "lakhs?|lacs?": 10**5,
    "millions?|millones|milhões|millionen|mio|mln|mn": 10**6,
    "crores?": 10**7,
    "billions?": 10**9,
}
_WORD = rf"(?:{'|'.join(_WORDS)})"
_POWER = r"(?:10\^\d|1e\d|10*(?:[ ,.']000)+|10{3,}|000(?:[ ,.]?000)?)"
_MULTIPLE = re.compile(
    rf"(?<![^\W×x])(?:(?:10{{0,2}} )?{_WORD}(?:[ -](?:of )?{_WORD})*"
    rf"|(?<![\d.,-]){_POWER}(?![.,]\d)'?s?|(?<=[x×] )100?|100s)(?![\w+])"
)
# A rate's base, a rounding, a span of years and a figure such as "52 million" are no units.
_NO_UNIT = re.compile(
    rf"(?:\b(?:per|nearest|pour|por|je)|/) ?(?:one |a )?(?:{_POWER}|(?:10* )?(?:{_WORD} ?)+)"
    rf"|\bten\b(?![ -]{_WORD})|(?<![\d.,])(?!10{{0,2}} )\d[\d.,]* {_WORD}"
    r"|(?<![\d.,])(?!10{0,2}\D)\d+(?:[ ,.']000)+"
)
_ALONE = {"k": 10**3, "m": 10**6}
_PERSONS = re.compile(r"(?:in |number of )?(?:persons?|people|numbers?|counts?|units?|n|1)")


def multiple_in(text: str, *, is_unit: bool = False) -> int | None:
    """Return the multiple that a text names, or None if it names none.

    A text that `is_unit` holds nothing else, so it may also be "persons", which gives 1, or "k".
    """
    text = re.sub(r"[\s_]+", " ", text[:1000].casefold().replace("³", "^3")).strip()
    if is_unit and (text in _ALONE or _PERSONS.fullmatch(text)):
        return _ALONE.get(text, 1)
    found = _MULTIPLE.search(_NO_UNIT.sub(" ", text))
    if not found:
        return None
    words = re.findall(rf"\b{_WORD}\b", found[0])
    factors = [x for word in words for names, x in _WORDS.items() if re.fullmatch(names, word)]
    exponent = re.match(r"(?:10\^|1e)(\d)", found[0])
    return math.prod(factors) * 10 ** (int(exponent[1]) if exponent else found[0].count("0"))
