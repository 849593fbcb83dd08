"""Every public field of a result against the reference.

A number without an interval is held to be exact. What the documentation allows a result to refuse
or to leave out is stated here, and anything else is a fault.
"""

import contextlib
import math
import traceback
import warnings
from dataclasses import replace

import numpy as np

import markovbn as mb
from tests.differential import reference
from tests.differential.verdicts import Verdict

# Up to this size every method takes the whole chain, and nothing may be left unknown.
SMALL = 16
# Of a longer list of attractors, this many are compared.
MOST_COMPARED = 40
# Exact shares are held to a relative error down to these sizes.
LEAST_WEIGHT, LEAST_NU = 1e-25, 1e-60


def check(case):
    """Make the case's call, and judge all that it returns."""
    verdict = Verdict()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", mb.MarkovBNWarning)
        try:
            try:
                result = call_in_time(case)
            except mb.MarkovBNError as error:
                verdict.refused = True
                name = f"{case.function} refuses with {type(error).__name__}"
                verdict.require(name, is_documented(error, case), str(error))
            else:
                COMPARISONS[case.function](verdict, case, result)
        except Exception as error:
            where = traceback.format_exc(limit=-3)
            verdict.require(f"{case.function} raises {type(error).__name__}", False, where)
    return verdict


def call_in_time(case):
    """The result. Work that overruns its time limit, as on a busy machine, gets a second chance."""
    if "time_limit" not in case.options:
        return case.call()
    with contextlib.suppress(mb.TooLargeError):
        result = case.call()
        if case.may_sample or case.function == "stationary" or not has_gaps(result):
            return result
    return replace(case, options=case.options | {"time_limit": 30.0}).call()


def has_gaps(table):
    """Whether a table of `conditions` or `screen` lacks a number."""
    numbers = [column for column in table if not column.endswith(("_low", "_high"))]
    return table[numbers].isna().any(axis=None)


def is_documented(error, case):
    """Whether the documentation says that this call may be refused in this way."""
    method, network = case.options.get("method"), case.network
    if isinstance(error, mb.InputError):
        return method in ("enumeration", "symbolic") and case.scheme != "synchronous"
    if case.may_sample:
        return False
    if isinstance(error, mb.ConvergenceError):
        return method == "eigs"
    if case.function == "stationary_limit":
        # The limit needs a list of the attractors, of which each input doubles the number.
        return len(network.inputs) > SMALL
    # These methods take the whole chain. Elimination does so unless that cannot be stored.
    if method == "elimination":
        return 13 < len(network.nodes) <= 28
    return method in ("enumeration", "igraph") and len(network.nodes) > 32


def noise_free(case, pins=None):
    options = case.options
    return reference.NoiseFree(
        case.network, options["update"], options.get("rates"), options.get("start"), pins
    )


def compare_basins_call(verdict, case, result):
    free = noise_free(case)
    verdict.require("basins.exact", result.exact or case.may_sample, "sampled unasked")
    compare_basins(verdict, case, result, free)
    compare_phenotypes(verdict, case, result, free, {"weight": free.weights})


def compare_basins(verdict, case, found, free):
    """Compare a `Basins`, and return which attractor each compared row of its list is."""
    verdict.equal("basins.nodes", list(found.nodes), free.nodes)
    verdict.unsettled = found.unsettled > 0
    compare_count(verdict, case, found, free)
    listed = compare_attractors(verdict, found, free)
    compare_shares(
        verdict, "basins.weights", found.weights, found.weight_intervals, free.weights, listed
    )
    compare_entropy(verdict, "basins.entropy", found, free.weights, free)
    compare_transients(verdict, case, found, free)
    if not is_left_out(case, found):
        compare_activity(verdict, "basins.activity", found, free.activity)
    for row, (number, _) in listed.items():
        strong, weak = free.basin_sizes(number)
        if found.sizes is not None:
            verdict.equal("basins.sizes", int(found.sizes[row]), strong)
        if found.weak_sizes is not None:
            verdict.equal("basins.weak_sizes", int(found.weak_sizes[row]), weak)
    if found.complete and len(free.nodes) <= SMALL:
        compare_absorption(verdict, case, found, free, listed)
    compare_frame(verdict, case, found, free, listed)
    compare_summary(verdict, "basins.summary", found, summary_of_basins(found))
    return listed


def is_from_start_alone(case, found):
    """Whether the result may hold only what the start reaches, since the rest was out of reach."""
    is_limited = case.may_sample or "time_limit" in case.options
    return is_limited and "start" in case.options and not found.complete


def compare_count(verdict, case, found, free):
    """Only samples, and a start that alone is within reach, may give a least count."""
    count, truth = found.n_attractors, free.n_attractors
    if found.n_attractors_interval is None:
        verdict.equal("basins.n_attractors", count, truth)
    else:
        may_be_partial = not found.exact or is_from_start_alone(case, found)
        verdict.require("basins.n_attractors_interval", may_be_partial, "the count is partial")
        verdict.require("basins.n_attractors", count <= truth, f"{count}, of only {truth}")
    if found.complete:
        verdict.equal("basins.complete", len(found.attractors), truth)
    elif found.exact:
        verdict.require("basins.complete", len(free.nodes) > SMALL, "a small list is partial")


def compare_attractors(verdict, found, free):
    """Compare listed attractors, the heaviest among them, and return them by their rows."""
    count, listed = len(found.attractors), {}
    rows = np.linspace(0, count - 1, min(count, MOST_COMPARED)).round().astype(int)
    smallest = []
    for row in sorted({*rows.tolist(), *np.argsort(found.weights)[-3:].tolist()}):
        attractor = found.attractors[row]
        which = free.attractor_at(attractor.states[0])
        if verdict.require("attractor", which is not None, f"{attractor} is transient"):
            listed[row] = which
            compare_attractor(verdict, attractor, free, which)
        smallest.append(attractor.states[0].tolist())
    verdict.require("attractors", smallest == sorted(smallest), "not by their smallest states")
    verdict.equal("attractors", len(set(listed.values())), len(listed))
    return listed


def compare_attractor(verdict, attractor, free, which):
    marks, members = free.marks(which), free.classes[which[0]]
    verdict.equal("attractor.pattern", attractor.pattern, "".join(marks[x] for x in free.nodes))
    rows = free.rows_of(attractor.states)
    verdict.equal("attractor.states", np.unique(rows).tolist(), members.tolist())
    is_cycle = np.count_nonzero(free.matrix[members]) == len(members)
    verdict.equal("attractor.is_cycle", attractor.is_cycle, is_cycle)
    if is_cycle or all(marks[node] != "*" for node in free.network.followers):
        verdict.equal("attractor.length", attractor.length, len(members))
    shares = np.bincount(rows, attractor.distribution, len(free.states))
    verdict.close("attractor.distribution", shares, free.distributions[which[0]], LEAST_WEIGHT)

    states = attractor.states.tolist()
    if not is_cycle:
        verdict.require("attractor.states", states == sorted(states), "not sorted")
        return
    in_order = states[0] == min(states) and free.matrix[rows, np.roll(rows, -1)].all()
    values = dict(zip(free.nodes, attractor.states.T.astype(int), strict=True))
    for node in free.network.followers:
        in_order &= np.all(free.source(node, values) == np.roll(values[node], -1))
    verdict.require("attractor.states", in_order, "not in time order from the smallest state")


def compare_shares(verdict, name, values, intervals, truth, listed, least=LEAST_WEIGHT):
    """w or ν. An estimate is allowed the rounding of a sum over one setting of the inputs."""
    if intervals is not None:
        least = 1e-9 * np.maximum(truth.rings, 1 - truth.rings).prod()
    for row, which in listed.items():
        interval = None if intervals is None else intervals[row]
        verdict.number(name, values[row], interval, truth.of(which), 1, least, f"[{row}]")


def compare_entropy(verdict, name, result, truth, free):
    most = math.log(free.n_attractors)
    verdict.number(name, result.entropy, result.entropy_interval, truth.entropy, most)


def compare_transients(verdict, case, found, free):
    if free.transients is None:
        return
    mean, longest = free.transients
    interval, name = found.transient_interval, "basins.mean_transient"
    may_be_unknown = len(free.nodes) > SMALL or not found.exact
    if may_be_unknown and math.isnan(found.mean_transient) and interval is None:
        verdict.require("basins.notes", found.notes, "no note says why the transients are NaN")
        verdict.unknown(name)
        return
    verdict.number(name, found.mean_transient, interval, mean, math.inf)
    is_the_starts = any("longest transient is that of the start" in note for note in found.notes)
    if found.exact and interval is None and not (is_the_starts or is_from_start_alone(case, found)):
        verdict.close("basins.max_transient", found.max_transient, longest)
    elif free.update == "synchronous" and not free.network.probabilistic:
        said = f"{found.max_transient} was seen, but the longest is {longest}"
        verdict.require("basins.max_transient", not found.max_transient > longest, said)


def is_left_out(case, found):
    """Whether a quick case leaves out the activities, since reading them starts a long sampling."""
    sampled_when_read = found.exact and not found.complete and case.scheme != "synchronous"
    return case.quick and sampled_when_read and len(case.network.nodes) > 40


def compare_activity(verdict, name, result, truth):
    activity, intervals = result.activity, result.activity_intervals
    verdict.equal(name, list(activity), list(result.nodes))
    for node, value in activity.items():
        verdict.number(name, value, intervals and intervals[node], truth[node], where=node)


def compare_absorption(verdict, case, found, free, listed):
    """Where one random state ends."""
    state = np.random.default_rng(case.seed).integers(2, size=len(free.nodes))
    rings = np.array([state[free.nodes.index(node)] for (node,) in free.rings])
    truth = reference.Shares(free.ends[free.rows_of(state[None])[0]], rings)
    values = found.absorption_probabilities(state)
    compare_shares(verdict, "basins.absorption_probabilities", values, None, truth, listed)


def compare_frame(verdict, case, result, free, listed, **columns):
    """`to_frame` repeats the result's fields, and gives each watched node's share of time on."""
    found = getattr(result, "basins", result)
    frame = result.to_frame(nodes=case.watched)
    columns |= with_ends("weight", found.weights, found.weight_intervals)
    if found.sizes is not None:
        columns["size"] = found.sizes
    for name, values in columns.items():
        same = np.array_equal(frame[name].astype(float), np.asarray(values, float), equal_nan=True)
        verdict.require(f"to_frame.{name}", same, "differs from the result's own field")
    for row, (number, rings) in listed.items():
        attractor, given = found.attractors[row], frame.iloc[row]
        verdict.equal("to_frame.pattern", given["pattern"], attractor.pattern)
        verdict.equal("to_frame.length", given["length"], attractor.length)
        activity = free.activity_of(free.distributions[number], rings)
        for node in case.watched:
            verdict.close("to_frame(nodes)", given[node], activity[node], where=node)


def with_ends(name, value, interval):
    """The columns in which a table has a number and its interval, if it has one."""
    if interval is None:
        return {name: value}
    low, high = np.transpose(interval)
    return {name: value, f"{name}_low": low, f"{name}_high": high}


def summary_of_basins(found):
    return {
        "n_nodes": len(found.nodes),
        "max_transient": found.max_transient,
        "exact": found.exact,
        **with_ends("n_attractors", found.n_attractors, found.n_attractors_interval),
        **with_ends("entropy", found.entropy, found.entropy_interval),
        **with_ends("weight_entropy", found.weight_entropy, found.weight_entropy_interval),
        **with_ends("mean_transient", found.mean_transient, found.transient_interval),
    }


def compare_summary(verdict, name, result, fields):
    """`summary` repeats the result's fields, and has no other intervals."""
    (row,) = result.summary().to_dict("records")
    no_ends = {column: math.nan for column in row if column.endswith(("_low", "_high"))}
    for column, value in (no_ends | fields).items():
        same = np.array_equal(float(row[column]), float(value), equal_nan=True)
        verdict.require(name, same, f"{column} is {row[column]}, but the field is {value}")


def compare_stationary_call(verdict, case, result):
    noisy = reference.Noisy(noise_free(case), case.options["q"], case.options["convention"])
    compare_long_run(verdict, case, result, noisy, {})
    if result.classes is not None:
        verdict.equal("stationary.classes", result.classes, noisy.classes)
    if result.exact:
        compare_relaxation(verdict, result, noisy)


def compare_limit_call(verdict, case, result):
    free = noise_free(case)
    noisy, orders = reference.limit(free, case.options["scale"], case.options["convention"])
    for row, which in compare_long_run(verdict, case, result, noisy, {"order": result.orders}):
        order, (number, rings) = result.orders[row], which
        if not noisy.nu.core[number] or np.any(noisy.nu.rings == 1 - np.array(rings)):
            said = f"{order} for a basin that has no mass at any q"
            verdict.require("stationary_limit.orders", not math.isfinite(order), said)
        elif not (math.isnan(order) and orders[number] > 0 and len(free.nodes) > 28):
            verdict.equal("stationary_limit.orders", order, orders[number])


def compare_long_run(verdict, case, result, noisy, columns):
    """Compare a `Stationary` or its limit, and return the compared rows with their attractors."""
    free, name = noisy.free, case.function
    verdict.require(f"{name}.exact", result.exact or case.may_sample, "sampled unasked")
    listed = compare_basins(verdict, case, result.basins, free)
    compare_shares(
        verdict, f"{name}.nu", result.nu, result.nu_intervals, noisy.nu, listed, LEAST_NU
    )
    compare_entropy(verdict, f"{name}.entropy", result, noisy.nu, free)
    distance = result.total_variation, result.total_variation_interval
    verdict.number(f"{name}.total_variation", *distance, noisy.total_variation)
    sigma, most = (result.sigma, result.sigma_interval), math.sqrt(2) / free.n_attractors
    verdict.number(f"{name}.sigma", *sigma, noisy.sigma, most, 1e-9 * most)
    if not (result.exact and is_left_out(case, result.basins)):
        compare_activity(verdict, f"{name}.activity", result, noisy.activity)
    if result.exact and len(free.nodes) <= SMALL:
        compare_pi(verdict, f"{name}.pi", result.pi, noisy)

    columns = columns | with_ends("nu", result.nu, result.nu_intervals)
    compare_frame(verdict, case, result, free, listed, **columns)
    fields = summary_of_basins(result.basins) | {
        "n_attractors": result.n_attractors,
        "exact": result.exact and result.basins.exact,
        **with_ends("nu_entropy", result.entropy, result.entropy_interval),
        **with_ends("total_variation", *distance),
        **with_ends("sigma", *sigma),
    }
    compare_summary(verdict, f"{name}.summary", result, fields)
    compare_phenotypes(verdict, case, result, free, {"weight": free.weights, "nu": noisy.nu})
    return listed.items()


def compare_pi(verdict, name, pi, noisy):
    """π on the core, which is all of it without padding, and each node's activity under π."""
    free = noisy.free
    states = np.arange(len(pi))[:, None] >> np.arange(len(free.nodes))[::-1] & 1
    verdict.close(name, np.bincount(free.rows_of(states), pi), noisy.pi, LEAST_NU)
    verdict.close(name, pi @ states, [noisy.activity[node] for node in free.nodes])


def compare_relaxation(verdict, result, noisy):
    """The times are compared as |λ₂|. One below a step says only that the chain forgets at once."""
    if (second := noisy.second_eigenvalue()) is None:
        return
    modulus, rounding = second
    try:
        time = mb.relaxation_time(result)
    except mb.ConvergenceError as error:
        verdict.require("relaxation_time refuses", modulus > 1 - 1e-10, str(error))
        return
    except mb.TooLargeError as error:
        # The inputs belong to the one chain that it needs, unless the parts are independent.
        is_large = len(noisy.free.network.inputs) > SMALL and noisy.free.update == "asynchronous"
        verdict.require("relaxation_time refuses", is_large, str(error))
        return
    found = math.exp(-1 / time) if time else 0.0
    agree = abs(found - modulus) <= rounding + 1e-6 * (1 - modulus)
    truth = -1 / math.log(modulus) if 0 < modulus < 1 else math.inf if modulus else 0
    said = f"{time:.9g}, and should be {truth:.9g}"
    verdict.require("relaxation_time", agree or max(found, modulus) < 1 / math.e, said)


def interval_in(row, name):
    """The interval of a table's number. A row has NaN for its ends where the number is exact."""
    low, high = row.get(f"{name}_low", math.nan), row.get(f"{name}_high", math.nan)
    return None if math.isnan(low) and math.isnan(high) else (low, high)


def compare_phenotypes(verdict, case, result, free, shares):
    table = mb.phenotypes(result, case.watched, time_limit=1.0, seed=case.seed)
    rows = {
        pattern if isinstance(pattern, tuple) else (pattern,): row
        for pattern, row in table.to_dict("index").items()
    }
    known = {pattern: row for pattern, row in rows.items() if "unknown" not in pattern}
    for column, truth in shares.items():
        name, truth = f"phenotypes.{column}", free.phenotypes(truth, case.watched)
        for pattern, row in known.items():
            interval = interval_in(row, column)
            verdict.number(name, row[column], interval, truth[pattern], where=str(pattern))
        if len(known) == len(rows):
            # Samples may overlook a pattern, but not a common one.
            missing = sum(share for pattern, share in truth.items() if pattern not in rows)
            allowed = 1e-9 if table.attrs["exact"] else 0.1
            verdict.require(name, missing <= allowed, f"patterns of {missing:.6g} have no row")


def true_row(case, pins):
    """The measures of one row of `conditions` or `screen`."""
    free = noise_free(case, pins)
    row, activity = {"n_attractors": free.n_attractors, "entropy": free.weights.entropy}, None
    if "q" in case.options:
        noisy = reference.Noisy(free, case.options["q"], case.options["convention"])
        row |= {"nu_entropy": noisy.nu.entropy, "total_variation": noisy.total_variation}
        activity = noisy.activity
    return row | {node: (activity or free.activity)[node] for node in case.watched}


def compare_row(verdict, case, row, truth, where, ending="", exact=True):
    """A row's measures, or with the ending "_change" their differences from the untouched row."""
    exact = exact and row["exact"]
    for measure, value in truth.items():
        column = measure + ending
        name = f"{case.function}.{'activity' if measure in case.watched else measure}{ending}"
        interval = interval_in(row, column)
        if measure == "n_attractors" and not math.isnan(row[column]):
            low, high = interval or (row[column],) * 2
            said = f"{where} {low} to {high}, and should be {value}"
            verdict.require(name, float(low) <= float(value) <= float(high), said)
            verdict.require(f"{case.function}.exact", not (exact and interval), f"{where} {column}")
        elif case.may_sample and not exact and math.isnan(row[column]) and interval is None:
            verdict.unknown(name)
        else:
            verdict.require(f"{case.function}.exact", not (exact and interval), f"{where} {column}")
            verdict.number(name, row[column], interval, value, where=f"{where} {column}")


def compare_conditions_call(verdict, case, table):
    inputs = case.options["inputs"]
    rows = (table.reset_index() if inputs else table).to_dict("records")
    settings = [{node: row[node] for node in inputs} for row in rows]
    verdict.equal("conditions.index", len({str(pins) for pins in settings}), 2 ** len(inputs))
    for pins, row in zip(settings, table.to_dict("records"), strict=True):
        # A watched input is in the index too, and its column is then named apart.
        row = {column.replace(" (node)", ""): value for column, value in row.items()}
        compare_row(verdict, case, row, true_row(case, pins), str(pins))


def compare_screen_call(verdict, case, table):
    untouched, base = table.attrs["untouched"], true_row(case, {})
    compare_row(verdict, case, untouched, base, "untouched")
    for pins, row in zip(case.options["pins"], table.to_dict("records"), strict=True):
        truth = true_row(case, pins)
        compare_row(verdict, case, row, truth, str(pins))
        changes = {measure: truth[measure] - base[measure] for measure in truth}
        compare_row(verdict, case, row, changes, str(pins), "_change", untouched["exact"])


COMPARISONS = {
    "basins": compare_basins_call,
    "stationary": compare_stationary_call,
    "stationary_limit": compare_limit_call,
    "conditions": compare_conditions_call,
    "screen": compare_screen_call,
}
