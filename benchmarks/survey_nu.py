"""ν against w on every published model: what is exact, and how wide the rest is.

Each model first gets a few seconds at each q. Those whose intervals are still wide are then run
again for as long as they seem to need, the quickest first.

--cache DIR    where the rows and each model's basins are kept; a later run goes on from there
--first S      the seconds of the first run (3)
--cap S        the most seconds of a later run (60)
--total S      begin no further run after this many seconds (no limit)
--basins S     the seconds for a model's basins, which are found once (20)
--one-core     count the limits of ν in the seconds of one core, whatever the load
"""

import contextlib
import math
import multiprocessing
import pickle
import statistics
import sys
import tempfile
import time
import warnings
from pathlib import Path

import markovbn as mb
from benchmarks.harness import model_path, models, publish, table
from benchmarks.resuming import kept_rows, option, processor_clock

LEVELS = (0.01, 1e-5)
NARROW = 0.01
MEMORY = 3e9
SIZES = ((1, 32), (33, 60), (61, 100), (101, 1000))


def cache():
    folder = Path(option("cache", Path(tempfile.gettempdir()) / "markovbn-survey-nu"))
    folder.mkdir(parents=True, exist_ok=True)
    return folder


def basins_of(net, model):
    path = cache() / f"{model}.pickle"
    if not path.exists():
        limits = {"time_limit": float(option("basins", 20)), "memory_limit": MEMORY}
        found = mb.basins(net, fallback=True, samples=1 << 14, seed=int(model), **limits)
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def measure(model, q, seconds):
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    net = mb.load(model_path(model))
    basins = basins_of(net, model)
    seed = 1000 * int(model) + int(seconds)
    options = {"time_limit": seconds, "memory_limit": MEMORY, "seed": seed}
    with processor_clock() if "--one-core" in sys.argv else contextlib.nullcontext():
        began = time.monotonic()
        found = mb.stationary(net, q, fallback=True, basins=basins, **options)
        took = time.monotonic() - began
    return {
        "exact": found.exact,
        "seconds": took,
        "inputs": len(net.inputs),
        "weight_entropy": triple(basins.entropy, basins.entropy_interval),
        "entropy": triple(found.entropy, found.entropy_interval),
        "total_variation": triple(found.total_variation, found.total_variation_interval),
        "note": found.notes[1] if len(found.notes) > 1 and not found.exact else "",
    }


def triple(value, interval):
    return [value, *(interval or (value, value))]


def apart(model, q, seconds):
    """`measure` in a process of its own, which has the kernels and gives back all its memory."""
    context = multiprocessing.get_context("fork")
    reader, writer = context.Pipe(duplex=False)
    process = context.Process(target=lambda: writer.send(measure(model, q, seconds)))
    process.start()
    writer.close()
    try:
        row = reader.recv() if reader.poll(120 + 10 * seconds) else {}
    except EOFError:
        row = {}
    process.kill()
    process.join()
    return {"model": model, "q": q, "cap": seconds, **row}


def half_width(row):
    """The wider of those of h(ν) and the total variation."""
    if "entropy" not in row:
        return math.inf
    return max(row[name][2] - row[name][1] for name in ("entropy", "total_variation")) / 2


def seconds_needed(row):
    """Widths fall at about the square root of the time."""
    return math.ceil(min(1e6, row["cap"] * max(2, 1.2 * (half_width(row) / NARROW) ** 2)))


def survey():
    done, keep = kept_rows(cache() / "rows.jsonl")
    first, cap = float(option("first", 3)), float(option("cap", 60))
    end = time.monotonic() + float(option("total", math.inf))
    warm = mb.datasets.cell_cycle()
    mb.stationary(warm, 0.01, method="sample", steps=100_000)
    mb.stationary(warm, 0.01, method="iteration")
    for model in models():
        for q in LEVELS:
            if f"{model} {q}" not in done and time.monotonic() < end:
                keep(f"{model} {q}", apart(model, q, first))
    while time.monotonic() < end:
        wide = [row for row in done.values() if half_width(row) > NARROW and row["cap"] < cap]
        if not wide:
            break
        row = min(wide, key=seconds_needed)
        again = apart(row["model"], row["q"], min(cap, seconds_needed(row)))
        keep(f"{row['model']} {row['q']}", again)
    return done


def summary(title, rows):
    sampled = [row for row in rows if "entropy" in row and not row["exact"]]
    widths = [half_width(row) for row in sampled]
    exact, narrow = sum(row.get("exact", False) for row in rows), sum(w <= NARROW for w in widths)
    useful = sum(NARROW < width <= 0.1 for width in widths)
    wide = [row["cap"] for row in rows if half_width(row) > NARROW]
    return [
        title,
        len(rows),
        exact,
        narrow,
        f"{(exact + narrow) / len(rows):.0%}",
        useful,
        len(rows) - exact - narrow - useful,
        f"{statistics.median(wide):.0f}" if wide else "",
    ]


def main():
    done, lines = survey(), []
    for q in LEVELS:
        for least, most in (*SIZES, (1, 1000)):
            rows = [done[key] for model in models(least, most) if (key := f"{model} {q}") in done]
            title = f"{least} to {most}" if (least, most) in SIZES else "**All**"
            lines += [[f"{q:g}", *summary(title, rows)]] if rows else []
    header = ["q", "Nodes", "Models", "Exact", f"Within ± {NARROW}", "Together", "Within ± 0.1"]
    header += ["Wider", f"Median seconds given to those beyond ± {NARROW}"]
    caps = [row["cap"] for row in done.values()]
    publish(
        "survey-nu",
        f"""## ν on every published model

`python -m benchmarks.survey_nu`. `stationary(model, q, fallback=True)` with the basins at hand. The
width is that of the wider of the 95% intervals of h(ν) and of the total variation. Each model had
{min(caps):g} s, and some with wide intervals were run again for up to {max(caps):g} s.
"Exact" counts only what took under 60% of that, so a whole minute each gives more exact results,
and more narrow ones.

{table(header, lines)}
""",
    )


if __name__ == "__main__":
    main()
