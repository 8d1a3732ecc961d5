"""The words that tables use, and parsers for measures, sexes, ages, periods and units.

Words are compared by their `key`. A parser returns None for text that it does not understand.
"""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from decimal import Decimal
from functools import lru_cache

from hpvjax.model.history import VACCINATED, Measure
from hpvjax.model.structure import STANDARDS, age_label

MAX_AGE = 150
FIRST_YEAR = 1900
LAST_YEAR = 2300
LAST_YEAR_UNVACCINATED = 2006
CALENDAR_YEAR = re.compile(r"(?<![\d.,])(?:18|19|20|21)\d\d(?!\d)")
FALL = "% fall"
OF_ALL_TYPES = "% of all types"
RATIO = "ratio"  # of one level of the stratum to the other
COMPARING = (FALL, OF_ALL_TYPES, RATIO)  # the units of rows that divide one value by another
# The ages of rows that are age-standardised. The first means by the measure's own standard.
STANDARDISED = "standardised"
STANDARDISED_AGES = (STANDARDISED, *(f"{name}-{STANDARDISED}" for name in STANDARDS))


def spellings(**groups: str) -> dict[str, str]:
    """Map each name, and its comma-separated other spellings, to the name."""
    return {key(word): name for name, rest in groups.items() for word in [name, *rest.split(",")]}


@lru_cache(maxsize=4096)
def key(text: str) -> str:
    """Return the text without case, spaces or punctuation."""
    return re.sub(r"[\W_]+", "", text.casefold())


def words_in(text: str) -> set[str]:
    """Return the words of a heading such as `CountryName` or `iso3_code`, without digits."""
    return set(re.findall(r"[^\W\d_]+", re.sub("(?<=[a-z])(?=[A-Z])", " ", text).casefold()))


_SYNONYMS = spellings(
    incidence="incidence rate, warts, genital warts, warts incidence, genital warts incidence",
    seroprevalence="sero, seroprev, seropositivity, seropositive",
    prevalence="DNA prevalence, infection prevalence, HPV prevalence",
)
_SEXES = spellings(
    male="m, males, man, men, boys",
    female="f, females, w, woman, women, girls",
    both="all, both sexes, total, persons, combined, overall, men and women, males and females",
)
AMONG = spellings(
    vaccinated="ever vaccinated, yes",
    unvaccinated="never vaccinated, not vaccinated, non-vaccinated, no",
    all="everyone, everybody, total, overall",
)
FLAGS = spellings(true="t, yes, y, 1", false="f, no, n, 0")
_MISSING = {"", "na", "n/a", "n.a.", "#n/a", "<na>", "nan", "null", "none", "missing", "nr", "nd"}

_AGE_FORMS: dict[str, Callable[..., tuple[float, float]]] = {
    r"(\d+)": lambda age: (age, age + 1),
    r"(\d+)(?:-+|to?|_)(\d+)": lambda first, last: (first, last + 1),
    r"(\d+)(?:-|to)(?:<|under)(\d+)": lambda first, end: (first, end),
    r"\[(\d+)[,;-](\d+)\)": lambda first, end: (first, end),
    r"(\d+)(?:\+|-|_?plus|(?:and|or|&)(?:over|older|above|more|up))": lambda age: (age, math.inf),
    r"(?:>=|≥|_?gt?e_?)(\d+)": lambda age: (age, math.inf),
    r"(?:>|over|above|_?gt_?)(\d+)": lambda age: (age + 1, math.inf),
    r"(?:<|under|below|_?lt_?)(\d+)": lambda age: (0.0, age),
    r"(?:<=|≤|upto|_?lt?e_?)(\d+)": lambda age: (0.0, age + 1),
    r"(\d+)(?:and|or|&)(?:under|younger|below|less)": lambda age: (0.0, age + 1),
}
_MONTH = r"(?:jan|feb|m[aäá]r|mrz|apr|ma[iy]|ju[nl]|aug|sep|o[ck]t|out|nov|d[ei][cz])[a-z]*\.?"
_DATE = re.compile(
    rf"{_MONTH}[ ./-]*\d+|\d+[ ./-]*{_MONTH}(?:[ ./-]*\d+)?|\d+/\d+"
    r"|\d+[./-]\d+[./-]\d+(?:[ t].*)?"
    r"|\d{5}(?:[.,]0+)?",  # spreadsheets count days from 1900
    re.IGNORECASE,
)
_AMOUNTS = {
    "100k": "100000",
    "hundredthousand": "100000",  # before its two parts
    "hundred": "100",
    "mille": "1000",
    "thousand": "1000",
    "million": "1000000",
}
PEOPLE = r"(?:persons?|people|population|pop|m[ae]n|wom[ae]n|males?|females?|inhabitants)"
_YEARS = r"(?:(?:per|a)?(?:years?|yrs?|annum)|pyrs?|pys?|pyar)"

# The words of headings, titles and notes.
REQUIRED = ("measure", "sex", "age", "value")
BOUNDS = ("lower", "upper", "interval")
COUNTS = ("positive", "tested", "cases", "person_years")
NUMERIC = ("value", *BOUNDS, "fraction", "time", *COUNTS)

COLUMNS = spellings(
    measure="measures, outcome, indicator, metric, measure name",
    sex="gender, sex name, sex label",
    age="ages, age group, age groups, age band, age range, age class, age years, age group years, "
    "age name, age group name, age category, age cat, age grp, age label",
    age_min="min age, minimum age, age from, from age, age start, start age, age low, age lo, "
    "age lower, lower age, age begin, age group start, first age",
    age_max="max age, maximum age, age to, to age, age end, end age, age high, age hi, age upper, "
    "upper age, age group end, last age",
    value="values, estimate, estimates, rate, rates, est, val, point estimate",
    lower="low, lo, lcl, lci, lb, ll, lwr, lclm, lui",
    upper="high, hi, ucl, uci, ub, ul, upr, uclm, uui",
    interval="lower-upper",
    unit="units, unit of measure, unit of measurement, units of measure, uom, per, "
    "rate per, per population, expressed per",
    time="time years, years since introduction",
    year="years, calendar year, survey year, survey years",
    among="vaccination status, vaccine status, HPV vaccination status",
    born="birth cohort, birth cohorts, birth year, birth years, year of birth, years of birth",
    baseline="baseline year, baseline period",
    activity="activity group, activity class, activity level, sexual activity group",
    positive="positives, pos, n positive, n pos, number positive, no. positive, num positive, "
    "positive n, infected, n infected",
    tested="n tested, number tested, no. tested, num tested, total tested, tested n, sample size",
    fraction="n/N, positive/tested, positive/total, pos/total, no. positive/no. tested",
    cases="n cases, number of cases, no. of cases, no. cases, cases n, new cases",
    person_years="person years at risk, py, pyar, pys, pyrs, woman years, women years, man years",
    simulated="is simulated",
)
# The column of HPV types, which only a study with types has.
TYPE_COLUMN = spellings(
    type="types, HPV, HPV type, HPV types, genotype, genotypes, HPV genotype, HPV genotypes, "
    "type group"
)
# These count only where a table has no plainer heading, and its other columns call for them.
AMBIGUOUS_COLUMNS = spellings(
    tested="n, total, denominator, participants, n total, total n",
    cases="events, n events, count, number",
    year="period, survey period, cycle, survey cycle",
)
# A column so headed may hold a measure's counts in place of its values.
COUNTED = {"seropositive", "vaccinated", "warts", "genitalwarts"}


def _words(text: str) -> frozenset[str]:
    return frozenset(map(key, text.split()))


NUMBER_OF = _words("n no num number count")
COUNT_WORDS = _words("n num number numbers count counts cases cancers")
INTERVAL_WORDS = _words(
    "ci cis cl conf confidence interval intervals limit limits bound bounds ui cri credible "
    "uncertainty exact wald asymp hpd"
)
# These count only beside one of the above, or a level.
BOUND_ABBREVIATIONS = spellings(lower="l, min", upper="u, max")
FILLERS = _words(
    "a an the of in for by and with among to is are at weighted estimated observed mean "
    "annual yearly year years yr yrs y old hpv group groups table title data results sep x"
)
# What a column so headed says is no part of a number's meaning, unless its cells hint otherwise.
REMARKS = _words(
    "source sources reference references ref citation doi url note notes comment comments remarks "
    "id index row origin setting author authors unnamed0"
)
PLACES = _words(
    "country location region state province city site place area district county iso geo entity "
    "countries nation territory town registry centre center"
)
TYPES = _words("type types genotype genotypes serotype strain hpv hpvtype")
# A heading with one of these may be that of the estimates.
ESTIMATE_WORDS = _words(
    "value val estimate est rate rates incidence inc prevalence prev coverage share proportion"
)
# A column so headed, if it holds a power of ten, may say what the values are out of.
SCALE_WORDS = _words("per unit units base basis scale multiplier mult factor denominator denom")
CANCERS = _words("cancer cancers")
DEATHS = _words("death deaths mortality")
TOTALS = _words("total sum subtotal")
YES_OR_NO = _words("0 1 00 10 yes no y n true false pos neg positive negative")


def measure_words(measures: Sequence[Measure]) -> dict[str, Measure]:
    """Return each measure by the `key` of its name, of its label, and of its usual synonyms."""
    named = {key(measure.name): measure for measure in measures}
    labelled = {key(measure.label): measure for measure in measures if key(measure.label)}
    synonyms = {word: named[name] for word, name in _SYNONYMS.items() if name in named}
    return synonyms | labelled | named


def stratum_of(measures: Iterable[Measure]) -> str:
    """Return the name of the study's stratum, which is one of its measures too; or else ""."""
    return next((x.name for x in measures if not x.parts and x != VACCINATED), "")


def among_words(stratum: str) -> dict[str, str]:
    """Return what a row may be among, by the `among_key` of each spelling."""
    if not stratum:
        return AMONG
    inside = f"with {stratum}, living with {stratum}, {stratum} positive"
    outside = f"without {stratum}, no {stratum}, non {stratum}, {stratum} negative"
    # A bare yes or no might be of either.
    clear = {word: x for word, x in AMONG.items() if word not in ("yes", "no")}
    return clear | spellings(**{stratum: inside, f"not {stratum}": outside})


def among_key(text: str) -> str:
    """Return the `key` of a text, in which a last sign counts, as it does in HIV-."""
    text = re.sub(r"[-–−](?:ve)?\W*$", " negative", text, flags=re.IGNORECASE)
    return key(re.sub(r"\+(?:ve)?\W*$", " positive", text, flags=re.IGNORECASE))


def is_of_cancer(measure: Measure) -> bool:
    """Return whether it counts cancers or deaths, which vaccination takes decades to move."""
    names = words_in(measure.name)
    return measure.is_rate and bool(names & (CANCERS | DEATHS)) and "pre" not in names


def parse_sex(text: str) -> str | None:
    return _SEXES.get(key(text))


def quoted(text: str) -> str:
    """Return a cell as a message shows it: short, and without control characters."""
    if not text:
        return "empty"
    return repr(text if len(text) <= 60 else f"{text[:57]}...")


def is_missing(text: str) -> bool:
    return text.casefold() in _MISSING or not text.strip("-.…")


def is_same(found: str, wanted: str) -> bool:
    """Compare texts, ignoring case, spaces, the kind of dash and a whole number's `.0`."""

    def normalised(text: str) -> str:
        text = re.sub("[‐‑‒–—−]", "-", text.casefold())
        return re.sub(r"\s+|(?<=\d)\.0$", "", text)

    return normalised(found) == normalised(wanted)


def is_date(text: str) -> bool:
    return _DATE.fullmatch(text) is not None


@lru_cache(maxsize=4096)
def parse_age(text: str) -> tuple[float, float] | None:
    """Return the half-open interval of a band of completed years: `15-19` is [15, 20)."""
    text = re.sub(r"\s|\.0+\b|[*†‡]", "", re.sub("[–—]", "-", text.casefold()))
    if text in ("all", "allages", "total", "overall"):
        return 0.0, math.inf
    text = re.sub(r"^age[ds]?|(?:years?|yrs?|y)\.?(?:-?olds?|ofage|o(?![a-z]))?", "", text)
    for form, interval in _AGE_FORMS.items():
        match = re.fullmatch(form, text)
        if match:
            ages = [float(age) for age in match.groups()]
            low, high = interval(*ages)
            return (low, high) if low < high and max(ages) <= MAX_AGE else None
    return None


def parse_standardised_age(text: str) -> str | None:
    """Return the one spelling of an age such as `Age-standardized (WHO)` or `ASR`."""
    word = key(text)
    names = [name for name in STANDARDS if name in word]
    if len(names) == 1:
        word = word.replace(names[0], "")
    if not re.fullmatch(r"(?:age)?standardi[sz]ed(?:rate)?|ageadjusted(?:rate)?|asr", word):
        return None
    return "-".join([*names, STANDARDISED])


def standard_of(age: str, measure: Measure) -> tuple[float, ...]:
    """Return the standard population that a row's age asks for. A band of ages asks for none."""
    if age == STANDARDISED:
        return measure.standard
    return STANDARDS.get(age.removesuffix(f"-{STANDARDISED}"), ())


def is_age(text: str) -> bool:
    return bool(parse_age(text) or parse_standardised_age(text))


def covers(spans: Iterable[Sequence[float]], start: float, end: float) -> bool:
    """Return whether the half-open spans reach from `start` to `end` without a gap."""
    for low, high in sorted(map(tuple, spans)):
        if low <= start:
            start = max(start, high)
    return start >= end


def band_label(low: float, high: float) -> str:
    """Return the one spelling of a band, which `parse_age` reads back."""
    return f"<{high:g}" if low == 0 and high < math.inf else age_label(low, high)


def parse_period(text: str) -> tuple[int, int] | None:
    """Return the first and last year of `2011`, `2003-2006` or `2001-02`, in the order written."""
    match = re.fullmatch(r"(\d{4})(?:[.,]0+)?(?: ?(?:-+|to|/) ?(\d{4}|\d\d))?", text)
    if not match:
        return None
    first = int(match[1])
    last = int(match[2] or match[1])
    if last < 100:  # the nearest year that ends so
        last = first + (last - first + 50) % 100 - 50
    return first, last


def period_label(first: float, last: float) -> str:
    return f"{first:g}" if first == last else f"{first:g}-{last:g}"


def ratio_named(unit: str) -> str | None:
    """Return the unit's one spelling, if it is one of those that compare two values."""
    word = key(unit.replace("%", "percent"))
    if "percent" in word and word.replace("percent", "") in ("fall", "decline", "reduction"):
        return FALL
    if re.fullmatch("(?:incidence)?(?:rate|risk|prevalence)?ratio|relativerisk|i?rr", word):
        return RATIO
    return OF_ALL_TYPES if re.fullmatch("percent(?:age)?ofall(?:hpv)?types", word) else None


def as_observed(measure: Measure, unit: str) -> Measure:
    """Return the measure as a row in this unit has it: `% of all types` makes a rate a share."""
    if unit == RATIO:  # which has no upper limit
        return replace(measure, is_rate=True, per=1)
    return replace(measure, is_rate=False, per=100) if unit == OF_ALL_TYPES else measure


def parse_unit(text: str) -> tuple[Decimal, str] | None:
    """Return the unit's denominator, and what it suits: a `share`, a `rate` or `either`."""
    text = re.sub(r"[.,]00?\b", "", text)  # or 1000.0 would lose its point and become 10000
    negative_power = re.fullmatch(r"[x×*]? ?(?:10\^?\(?|1e)-0?(\d)\)?", text.casefold())
    if negative_power:
        text = f"per {10 ** int(negative_power[1])}"
    text = text.replace("10⁵", "10^5").replace("10³", "10^3")
    text = re.sub(r"(?:10\^|\b1e\+?0?)(\d)", lambda power: str(10 ** int(power[1])), text)
    word = key(text.replace("%", "percent").replace("‰", "per1000").replace("/", "per"))
    if word in ("percent", "percentage", "percentages", "pct"):
        return Decimal(100), "share"
    if word in ("proportion", "fraction", "share", "probability"):
        return Decimal(1), "share"
    word = re.sub(r"^percent(?=.)", "per100", word)
    word = re.sub("(?<=per)(?:one|a)(?=hundred|thousand|million)", "", word)
    for amount, digits in _AMOUNTS.items():
        word = word.replace(amount, digits)
    match = re.fullmatch(rf"(?:cases|rate)?per(10{{0,6}})?({PEOPLE})?({_YEARS})?", word)
    if not match or not any(match.groups()):
        return None
    amount, _, years = match.groups()
    denominator = Decimal(amount or 1)
    kind = "rate" if years or denominator > 100 else "either"
    return denominator, kind


def denominator_for(unit: str, measure: Measure) -> Decimal | None:
    """Return the unit's denominator, if the measure can be given in that unit."""
    parsed = parse_unit(unit)
    wrong_kind = "share" if measure.is_rate else "rate"
    return parsed[0] if parsed and parsed[1] != wrong_kind else None
