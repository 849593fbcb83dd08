"""What the text of a cell means: values and gaps, titles of columns, and labels of steps.

This is the reader's whole vocabulary. The other stages say what follows from a title like "time" or
a label like "6h", and the patterns here say which texts are like that. To teach the reader another
spelling, add it here.
"""

import re
from collections.abc import Collection
from functools import partial

import numpy as np
from numpy.typing import NDArray

_any_case = partial(re.compile, flags=re.IGNORECASE)

# Values. Spreadsheets translate TRUE and FALSE, and group digits with spaces or apostrophes.
TRUTH_VALUES = dict.fromkeys(("true", "on", "yes", "wahr", "vrai", "verdadero", "vero"), 1.0)
TRUTH_VALUES |= dict.fromkeys(("false", "off", "no", "falsch", "faux", "falso"), 0.0)
GAPS = {"", "na", "n/a", "<na>", "#n/a", "#nv", "nan", "null", "none", "?", ".", "-", "–", "—"}
_SIGNS = str.maketrans("−–", "--", "\xa0\u202f\u2009'’_")
_NUMBER = re.compile(r"[-+−–]?(?:\d[\d.,\xa0\u202f\u2009'’]*|[.,]\d+)(?:[eE][-+−]?\d+)?")
_GROUPED = {mark: re.compile(rf"[-+−–]?[1-9]\d{{0,2}}(?:[{mark}]\d{{3}})+") for mark in ".,"}
# One number with any text round it, as in t0 or "10 min".
NUMBERED = re.compile(r"(\D*?)(\d+(?:\.\d+)?)(\D*)")

# Titles of columns. A unit may follow that of a time, and a word such as "id" that of a label.
_UNIT = r"(?:\s*[(\[].*|[ _./]+(?:in )?(?:m?s|sec|seconds|min|minutes|h|hrs?|hours|d|days)\.?)?"
_ID = r"s?(?:[ _.]?(?:id|name|symbol|label|no\.?|number|#))?"
TIME = _any_case(
    r"(?:time(?:[ _.-]?(?:point|step|stamp))?s?|steps?|t|tp|date(?:[ _]?time)?|frame|iteration|"
    rf"tick|generation|zeit|temps|tiempo|seconds?|min(?:utes?)?|hours?|days?){_UNIT}"
)
PSEUDOTIME = _any_case(r".*(?:pseudo[ _.-]?time|latent[ _.-]?time).*|dpt|ptime")
_EVENT = r"(?:spike|event|firing|peak)[ _.-]?"
EVENT_TIME = _any_case(rf"(?:{_EVENT}(?:time(?:[ _]?stamp)?s?|t|onsets?)|onsets?){_UNIT}")
REPLICATE = _any_case(
    r"(?:(?:bio|tech)(?:logical|nical)?[ _.]?)?(?:rep(?:licat[ea]?|etition|eat)?|series|run|trial|"
    r"subject|sample|experiment|trajectory|cell|condition|batch|individual|session|id)"
    r"(?:[ _.]?(?:id|no\.?|number|#))?"
)
# What a series may be recorded from.
SPECIMEN = _any_case(rf"(?:dish|well|plate|flask|culture|strain|mouse|animal|patient|donor){_ID}")
# What pandas and R call a column of row numbers.
ROW_NUMBERS = re.compile(r"|Unnamed: 0|index|\.\.\.1")
# A title such as TP or Id may as well be the symbol of a gene.
SYMBOL = re.compile(r"[A-Z]\w{0,2}")
# The corner of a table with its nodes in rows.
NODES = _any_case(rf"(?:gene|node|variable|region|protein|species|symbol|probe|orf){_ID}")
# In a long table, the column of the nodes' names and that of their values.
NAMES = _any_case(
    r"(?:spike[ _])?(?:gene|node|variable|var|region|roi|protein|species|name|symbol|probe|marker|"
    rf"feature|channel|neuron|unit|cluster|electrode|transcript|metabolite|target|key){_ID}"
)
# Of those, the ones that cannot name replicates.
SURELY_NAMES = _any_case(r"gene|node|protein|probe")
VALUES = _any_case(
    r"(?:value|val|expression|expr|level|state|intensity|activity|signal|measurement|abundance|"
    r"count|concentration|tpm|fpkm|rpkm|cpm|log2?fc)s?(?:[ _.]?(?:value|level))?(?:\s*[(\[].*)?"
)
TOTAL = _any_case(r"^(?:totals?|sum|mean|average)$")
# What is computed from the values, or said about a node. It may be a part of a longer label.
SUMMARY = _any_case(
    r"(?<![a-z])(?:(?:grand |sub|row ?|base)?(?:total|sum|mean)s?|average|avg|median|sd|std|"
    r"stdev|sem|variance|(?:log2?)?(?:fc|fold[ _.]?change)|[pq][ _.-]?val(?:ue)?|padj|fdr|"
    r"entrez(?:[ _.]?id)?)(?![a-z])"
)

# Labels of steps: accession numbers of GEO, SRA, BioSample and ENCODE,
ACCESSION = re.compile(r"(?:GSM|[SED]R[RXS]|SAM[NED][AG]?|ENCFF)\d+.*")
# numbers that count samples and say nothing of time,
SAMPLE = _any_case(r"(?:s|sample|cell|array|chip|well|library|lib|patient|id)[ _.#-]?\d+")
# dates and times of day,
DATE = re.compile(r"\d+[-/.:]\d+[-/.:]?\d*.*")
# and words for a step before or after the others.
STEP_WORD = _any_case(
    r"(?:base(?:line)?|basal|pre|post|before|after|control|ctrl|mock|untreated|unstim|start|"
    r"initial|end|final|early|late|overnight|recovery)(?![a-z]).*|unstimulated"
)
# Parts of a label: a time such as 6h, a time such as day3, and a replicate such as rep1.
DURATION = _any_case(
    r"(?<![^\W_])X?(?:(?<!\w)-)?\d+(?:\.\d+)?[ _]?"
    r"(?:(?-i:m?s|m)|secs?|min(?:ute)?s?|h|hrs?|hours?|d|days?|wks?|weeks?|[hd]p[fi])(?![a-z])"
)
TIME_POINT = _any_case(r"(?<![a-z])(?:t|tp|time|d|day|hour|week|zt|ct)[ _=]?\d+(?:\.\d+)?")
NUMBERED_REPLICATE = _any_case(r"(?<![a-z])(?:r|(?:bio)?rep(?:licate)?|run)[ _.]?\d+")
# Two parts, of which either may be the time: 6_1, WT_6_1, 6 (1) or 6a.
PAIR = _any_case(r"(?:[a-z]+[ _-])?(\d{1,3})(?:[ _-]\(?\d{1,2}\)?|[ _-]?[a-f])")
# A label that surely gives a time or names a sample, and one that may.
SURE_STEP = _any_case(rf"^(?:{DATE.pattern}|{ACCESSION.pattern})$|{DURATION.pattern}")
LIKELY_STEP = _any_case(rf"{SURE_STEP.pattern}|{TIME_POINT.pattern}")


def is_value(token: str) -> bool:
    """Whether a cell looks like a number or a truth value."""
    token = token.strip()
    return token.lower() in TRUTH_VALUES or bool(_NUMBER.fullmatch(token))


def is_word(token: str) -> bool:
    """Whether a cell is neither a value nor a gap."""
    return token.strip().lower() not in GAPS and not is_value(token)


def as_number(token: str, decimal: str) -> float | None:
    """The finite number that a cell shows with this `decimal` mark, or None.

    The other mark may group the digits before it, but only in threes. So "1,5" is no number with a
    decimal point, while "1,500" is one with either mark.
    """
    grouping = "," if decimal == "." else "."
    whole, mark, fraction = token.partition(decimal)
    grouped = grouping not in token or _GROUPED[grouping].fullmatch(whole)
    if not (grouped and _NUMBER.fullmatch(token)):
        return None
    token = whole.replace(grouping, "") + mark + fraction
    try:
        number = float(token.translate(_SIGNS).replace(",", "."))
    except ValueError:
        return None
    return number if abs(number) < np.inf else None


def numbered(labels: Collection[str]) -> NDArray[np.float64] | None:
    """The numbers in labels such as t0, t1 or "10 min", if they differ in nothing else."""
    matches = [match for label in labels if (match := NUMBERED.fullmatch(label))]
    if len(matches) < len(labels) or len({match.group(1, 3) for match in matches}) > 1:
        return None
    return np.array([float(match[2]) for match in matches])
