"""Steps to a frame: their times and replicates are read from the labels, and put in order.

The estimators count transitions between consecutive rows of one series. A row in the wrong place,
or two series taken for one, would give transitions that never happened. So a time may stand only
once in a series, and wherever the order or the spacing rests on a guess, a doubt is recorded that
the estimators pass on.
"""

import re
from collections.abc import Sequence

import numpy as np
import pandas as pd

from markovbn._runtime.checks import unknown_node
from markovbn.network.network import numbered_nodes
from markovbn.network.tokens import listed
from markovbn.timeseries.data import interruptions
from markovbn.timeseries.reading import words
from markovbn.timeseries.reading.table import Cells, Reading, Steps, filled_down, is_whole, names_in
from markovbn.timeseries.reading.words import numbered


def to_frame(steps: Steps, breaks: Sequence[int], given: Reading) -> tuple[pd.DataFrame, Cells]:
    """The values in order, and the cells that they came from. At `breaks`, new blocks begin.

    The series are told apart by the first of these that there is: columns or parts of labels that
    name them, blocks of rows without times, or times that repeat.
    """
    steps = _without_extras(steps, given)
    names, values = _nodes(steps, given.nodes)
    times, series = (None, None) if steps.clock is None else _times(steps.clock, given)
    series = _replicates(steps.groups, series) if steps.groups else series
    if times is None and series is None and not steps.turned:
        blocks = np.cumsum(np.append(False, np.isin(values.lines[1:].max(1, initial=0), breaks)))
        if count := blocks[-1]:
            given.doubt(f"blank lines or repeated headers divide the rows into {count + 1} series")
            series = blocks
    if steps.clock and times is not None and series is None and times.has_duplicates:
        series = _repeats(times, steps.turned or _matching(steps.clock[:1], words.SURE_STEP)[0])
    order, index = _in_order(steps, times, series, given)
    return pd.DataFrame(values.numbers[order], index, names), values


def _without_extras(steps: Steps, given: Reading) -> Steps:
    """Leave out, with a note, what stands among the steps but sums them up or describes a node."""
    kept = np.ones(len(steps.values), bool)
    for column in (own for own in (steps.clock, *steps.groups) if own and own.is_text.any()):
        extra = _extra_steps(column) if column is steps.clock else _matching(column, words.TOTAL)
        if extra.any() and (kept & ~extra).any():
            found = listed(list(map(repr, pd.unique(column.strings[extra]))))
            kept = kept & ~extra
            given.note(f"{found} left out, as no step; time=False (--time none) keeps every step")
    clock = steps.clock and steps.clock[kept]
    groups = [column[kept] for column in steps.groups]
    return steps._replace(values=steps.values[kept], clock=clock, groups=groups)


def _extra_steps(clock: Cells) -> np.ndarray:
    """Summaries anywhere, and any label before or after the times that is not of their kind.

    A table with one row a gene often has columns such as "length" or "mean" beside its times. They
    are known by standing outside the span from the first time to the last. A word inside that span,
    as in "1h, night, 2d", is a step.
    """
    summary, digits = _matching(clock, words.SUMMARY), _matching(clock, re.compile(r"\d"))
    times = ~clock.is_text | _matching(clock, words.LIKELY_STEP)
    if 2 * times.sum() <= digits.sum():
        times = digits & (digits.mean() > 0.5)  # Labels such as V1, V2, V3.
    if (times & ~summary).sum() < 2:
        return summary
    # "start" is a step beside times alone, but a position beside "chr" or before "end".
    worded = times | _matching(clock, words.STEP_WORD)
    described = not (worded | summary).all() or "start end" in " ".join(clock.strings).lower()
    places = np.flatnonzero((times if described else worded) & ~summary)
    return summary | ~np.isin(np.arange(len(clock)), np.arange(places[0], places[-1] + 1))


def _matching(column: Cells, pattern: re.Pattern[str]) -> np.ndarray:
    """Whether the pattern is found in each label. Each distinct label is searched once."""
    codes, labels = pd.factorize(column.strings)
    return np.array([bool(pattern.search(label)) for label in labels])[codes]


def _nodes(steps: Steps, wanted: Sequence[str] | None) -> tuple[list[str], Cells]:
    """The names and the values of the nodes that are wanted."""
    top, values = steps.names, steps.values
    names = list(numbered_nodes(values.codes.shape[1])) if top is None else names_in(top)
    if wanted is not None:
        places = pd.Series(names).groupby(names).indices
        if unknown := [name for name in wanted if name not in places]:
            raise unknown_node(unknown[0], names)
        kept = [i for name in dict.fromkeys(wanted) for i in places[name]]
        top = top and top[kept]
        values = values[:, kept]
        names = [names[i] for i in kept]
    if top is not None:
        _check_names(top, values if wanted is None else None)
    if values.is_text.any():
        reason = "is not a value. If it marks a gap, set missing= (--missing); if it is a label, "
        reason += "set header=, time=, replicate= or nodes= (--header, --time, --replicate, --node)"
        raise values.error(values.is_text, reason)
    return names, values


def _check_names(top: Cells, unchosen: Cells | None) -> None:
    """Refuse names that are empty or repeated, and a summary among nodes that nobody chose.

    `unchosen` has the values, unless the user has named the nodes.
    """
    advice = "or choose the nodes with nodes= (--node)"
    if not top.is_filled.all():
        raise top.error(~top.is_filled, f"is no name for a node; name it, {advice}")
    if (twice := pd.Index(names_in(top)).duplicated()).any():
        raise top.error(twice, "names a second node")
    # A node may be called Sum or SD, but then its values are bits and it is not the last.
    for i, name in enumerate(top.strings):
        last = i == len(top) - 1 and words.TOTAL.match(name)
        if unchosen and words.SUMMARY.fullmatch(name) and (last or not unchosen[:, i].is_bits):
            raise top[[i]].error(True, f"looks like a summary; remove it, {advice}")


def _times(clock: Cells, given: Reading) -> tuple[pd.Index | None, np.ndarray | None]:
    """The times, if the labels give any, and the series, if the labels name those too.

    Numbers are times as they stand. Sample ids are none. Other labels give times if they differ
    only in a number, or are ISO dates. Any other spelling of a date may have day and month in
    either order, so it is not read.
    """
    absent = np.isnan(clock.numbers) & (~clock.is_text | (clock.is_text.mean() <= 0.5))
    if absent.any():
        raise clock.error(absent, "is not a time")
    if not clock.is_text.any():
        return _as_index(clock.numbers), None
    if _are_sample_ids(clock.strings):
        doubt = f"labels such as {clock.strings[0]!r} are sample ids, not times, so the order of "
        given.doubt(f"{doubt}the file is taken for the order in time, in equal steps")
        return None, None
    labels, series = _split_labels(clock)
    if (numbers := numbered(labels)) is not None:
        return _as_index(numbers), series
    try:
        return pd.to_datetime(labels, format="ISO8601", utc=True).tz_localize(None), series
    except ValueError:
        odd = min(labels, key=lambda label: any(map(str.isdigit, label)))
        doubt = f"labels such as {odd!r} are neither numbers nor ISO dates, so the steps are "
        given.doubt(f"{doubt}taken as consecutive, in the order of the file")
    # Days of the week come round again within one series, but times such as 30min and 1h do not.
    timed = series is not None or all(map(words.DURATION.search, labels))
    repeated = (labels[1:] == labels[:-1]).any() and given.replicate is None
    return pd.Index(pd.factorize(labels)[0]) if timed or repeated else None, series


def _as_index(values: np.ndarray) -> pd.Index:
    return pd.Index(values.astype(np.int64) if is_whole(values) else values)


def _are_sample_ids(labels: np.ndarray) -> bool:
    """Whether labels such as GSM105 or S7 name samples, and their numbers are no times."""
    if all(map(words.SAMPLE.fullmatch, labels)) and (numbers := numbered(labels)) is not None:
        return bool((np.diff(numbers) != 1).any()) and len(set(numbers)) == len(numbers)
    return all(map(words.ACCESSION.fullmatch, labels)) and not words.DURATION.search(labels[0])


def _split_labels(clock: Cells) -> tuple[np.ndarray, np.ndarray | None]:
    """The two parts of labels such as 6h_rep1 or WT_day3 whose times repeat: time and series.

    A label is split only if every label has the same kind of part and the times then repeat. In a
    label such as 6_1 either number may be the time, so it is refused.
    """
    labels = clock.strings
    advice = "write it as in 6h_rep1, or set time=False (--time none)"
    for pattern in (words.DURATION, words.TIME_POINT, words.NUMBERED_REPLICATE):
        if not all(map(pattern.search, labels)):
            continue
        times = np.array([pattern.findall(label)[0] for label in labels], object)
        series = np.array([pattern.sub("", label, 1).strip(" _.-") for label in labels], object)
        if pattern is words.NUMBERED_REPLICATE:
            times, series = series, times
        if 1 < len(set(times)) < len(labels):
            # Labels that are all different name samples, and no series.
            single = ~pd.Index(series).duplicated(keep=False)
            if single.any() and not single.all():
                raise clock.error(single, f"would be a series of one step; {advice}")
            return times, None if single.all() or len(set(series)) == 1 else series
    pairs = [match[1] for label in labels if (match := words.PAIR.fullmatch(label))]
    if 1 < len(set(pairs)) < len(pairs) == len(labels) and numbered(labels) is None:
        raise clock.error(True, f"may be a time and a replicate, in either order; {advice}")
    return labels, None


def _replicates(groups: list[Cells], more: np.ndarray | None) -> np.ndarray:
    """Each step's series: its label in one column, or its labels in several, joined."""
    parts = []
    for column in map(filled_down, groups):
        if not column.is_filled[0]:
            raise column.error(True, "names no replicate")
        distinct = column.is_whole and len(set(column.numbers)) == column.n_distinct
        parts.append(column.numbers.astype(np.int64) if distinct else column.strings)
    parts += [] if more is None else [more]
    joined = (", ".join(map(str, labels)) for labels in zip(*parts, strict=True))
    return parts[0] if len(parts) == 1 else np.fromiter(joined, object)


def _repeats(times: pd.Index, samples: bool) -> np.ndarray | None:
    """The series in times that repeat: 0, 6, 0, 6, or in labels of samples also 0h, 0h, 6h, 6h."""
    codes, distinct = pd.factorize(times)
    places, count = np.arange(len(codes)), len(codes) // len(distinct)
    if len(distinct) > 1 and len(codes) % len(distinct) == 0:
        if np.array_equal(codes, places % len(distinct)):
            return places // len(distinct)
        if samples and np.array_equal(codes, places // count):
            return places % count
    restarts = np.append(False, times[1:] < times[:-1])
    return np.cumsum(restarts) if restarts.any() else None


def _in_order(
    steps: Steps, times: pd.Index | None, series: np.ndarray | None, given: Reading
) -> tuple[np.ndarray, pd.Index]:
    """The order of the rows, by series and then by time, and their index in that order.

    The series keep the order in which they first appear. Without times, the rows of each are
    numbered as they stand.
    """
    codes = np.zeros(len(steps.values), np.int64) if series is None else pd.factorize(series)[0]
    if times is None or steps.clock is None:
        times = pd.Index(pd.Series(codes).groupby(codes).cumcount().to_numpy())
    elif (twice := pd.MultiIndex.from_arrays([codes, times]).duplicated()).any():
        reason = "is a time that the series already has; name the column that tells the series "
        reason += "apart with replicate= (--replicate), or the right one with time= (--time)"
        raise steps.clock.error(twice, reason)
    order = np.lexsort((times, codes))
    index = times[order].rename(steps.clock_title or "step")
    if cuts := (interruptions(index) & (np.diff(codes[order]) == 0)).sum():
        given.doubt(f"the times are unevenly spaced; estimators cut the series in {cuts:,} places")
    if series is not None:
        index = pd.MultiIndex.from_arrays([series[order], index], names=["replicate", index.name])
    return order, index
