"""The words that headings, titles and notes use. Case, spaces and punctuation do not count."""

from hpvjax.tables.words import key, spellings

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
    unit="units, unit of measure, unit of measurement, units of measure, uom",
    time="time years, years since introduction",
    year="years, calendar year, survey year, survey years",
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
# These count only where a table has no plainer heading, and its other columns call for them.
DOUBTFUL = spellings(
    tested="n, total, denominator, participants, n total, total n",
    cases="events, n events, count, number",
    year="period, survey period, cycle, survey cycle",
)
# A column so headed may hold a measure's counts in place of its values.
COUNTED = {"seropositive", "vaccinated", "warts", "genitalwarts"}


def _words(text: str) -> frozenset[str]:
    return frozenset(map(key, text.split()))


NUMBER_OF = _words("n no num number count")
OF_INTERVALS = _words(
    "ci cis cl conf confidence interval intervals limit limits bound bounds ui cri credible "
    "uncertainty exact wald asymp hpd"
)
ENDS = spellings(lower="l, min", upper="u, max")  # only beside one of the above, or a level
FILLERS = _words(
    "a an the of in for by and with among to is are at crude weighted estimated observed mean "
    "annual yearly year years yr yrs y old hpv group groups table title data results sep x"
)
# What a column so headed says is no part of a number's meaning, unless its cells hint otherwise.
REMARKS = _words(
    "source sources reference references ref citation doi url note notes comment comments remarks "
    "id index row origin setting author authors unnamed0"
)
PLACES = _words(
    "country location region state province city site place area district county iso iso3 setting"
)
TYPES = _words("type types genotype genotypes serotype strain hpv hpvtype")
TOTALS = _words("total sum subtotal")
YES_OR_NO = _words("0 1 00 10 yes no y n true false pos neg positive negative")
