"""The series matrix of NCBI's Gene Expression Omnibus: probes in rows, and samples in columns."""

import re
from dataclasses import replace

import numpy as np

from markovbn.network.expression.tokens import listed
from markovbn.timeseries.reading.cells import NUMBERED, Rows
from markovbn.timeseries.reading.table import Reading
from markovbn.timeseries.reading.text import split_rows
from markovbn.timeseries.reading.vocabulary import REPLICATE, TIME

Fields = dict[str, list[str]]
_MARK = r'(?mi)^"?!series_matrix_table_{}"?[\t ]*$'
_ABOUT_SAMPLES = re.compile(r'(?m)^"?!Sample_(title|characteristics)(\w*)"?\t(.*)')


def series_matrix(text: str, given: Reading) -> tuple[Rows, Reading] | None:
    """The table, with further rows for the samples' times and series; None for any other text."""
    if not (begin := re.search(_MARK.format("begin"), text)):
        return None
    if not (end := re.compile(_MARK.format("end")).search(text, begin.end())):
        raise given.error("the table has no !series_matrix_table_end, so it is cut short")
    table, above = text[begin.end() : end.start()], text[: begin.end()]
    if "\n" not in table.strip():
        raise given.error("this series matrix has no values; for sequencing, GEO has other files")
    given = replace(given, separator=given.separator or "\t", decimal=".", header=True)
    rows = split_rows("\n" * above.count("\n") + table, given)
    fields = {"accession": list(rows.strings[0, 1:]), **_fields(above, len(rows.strings[0]) - 1)}
    time, series = _design(fields, given)
    labels = [["step" if time == "accession" else time, *fields[time]]]
    if series:
        labels += [["replicate", *map(", ".join, zip(*(fields[s] for s in series), strict=True))]]
    strings = np.vstack([np.array(labels, object), rows.strings[1:]])
    given = replace(given, time_along="columns", time=1, replicate=2 if series else False)
    return Rows(strings, np.append([rows.lines[0]] * len(labels), rows.lines[1:])), given


def _fields(above: str, count: int) -> Fields:
    """What is said of every sample. What both channels say is named ``_ch2`` in the second."""
    said: dict[tuple[str, str], dict[int, str]] = {}
    for kind, channel, line in _ABOUT_SAMPLES.findall(above):
        for sample, entry in enumerate(line.split("\t")[:count]):
            name, _, value = ("title: " * (kind == "title") + entry.strip('" ')).partition(":")
            if value:
                said.setdefault((channel, name.strip()), {})[sample] = value.strip()
    return {
        name + (channel if channel != "_ch1" and ("_ch1", name) in said else ""): values
        for (channel, name), own in said.items()
        if len(values := [own[sample] for sample in sorted(own)]) == count
    }


def _design(fields: Fields, given: Reading) -> tuple[str, list[str]]:
    """The characteristic that gives the times, and those that tell the series apart."""
    for name in {given.time, given.replicate} - {None, False, *fields}:
        raise given.error(f"not all samples have {name!r}; they have {listed(list(fields), 12)}")
    time = str(given.time or "accession")
    found = [name for name in filter(TIME.fullmatch, fields) if len(set(fields[name])) > 1]
    found = [name for name in found if all(map(NUMBERED.fullmatch, fields[name]))]
    if given.time is None and found:
        time = found[0]
        given.doubt(f"the samples are put in order by their characteristic {time!r}")
    if given.replicate is not None or len(set(fields[time])) == len(fields[time]):
        return time, [str(given.replicate)] if given.replicate else []
    return time, _telling_apart(fields, fields[time], given)


def _telling_apart(fields: Fields, times: list[str], given: Reading) -> list[str]:
    """The replicate if that is enough, or else all that has each of its values at several times."""
    pairs = {name: len(set(zip(own, times, strict=True))) for name, own in fields.items()}
    varied = [name for name, own in fields.items() if 2 < 2 * len(set(own)) <= pairs[name]]
    enough = [name for name in varied if REPLICATE.fullmatch(name) and pairs[name] == len(times)]
    if series := enough[:1] or varied:
        given.doubt(f"the series are told apart by {listed(list(map(repr, series)))}")
    return series
