"""The names that people give to columns, and the labels that they give to steps."""

import re
from functools import partial

_any_case = partial(re.compile, flags=re.IGNORECASE)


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
