"""`markovbn analyze` with its defaults on every corpus model.

This takes about half an hour. With ``--keep FILE``, each model's outcome is appended to that file
as it comes, and a later run takes up where the last one stopped.
"""

import json
import statistics
import sys
import time
from pathlib import Path

from benchmarks.harness import model_path, models, publish, run_measured, table

HANG = 180
SIZES = ((1, 32), (33, 60), (61, 100), (101, 1000))


def analyze(model):
    command = [sys.executable, "-m", "markovbn", "analyze", str(model_path(model)), "--json"]
    start = time.perf_counter()
    output, _ = run_measured(command, HANG)
    outcome = {"model": model, "seconds": time.perf_counter() - start}
    if output:
        data = json.loads(output)
        del data["attractors"], data["nodes"]
        outcome["result"] = data
    return outcome


def outcomes(kept):
    lines = kept.read_text().splitlines() if kept and kept.exists() else []
    done = {outcome["model"]: outcome for outcome in map(json.loads, lines)}
    for model, _ in sorted(models().items(), key=lambda item: -item[1]):
        if model not in done:
            done[model] = analyze(model)
            if kept:
                with kept.open("a") as file:
                    print(json.dumps(done[model]), file=file)
    return done


def summary(title, group):
    results = [outcome["result"] for outcome in group if "result" in outcome]
    exact = [result for result in results if result["exact"]]
    untimed = sum(result.get("mean_transient_low") is not None for result in exact)
    seconds = [outcome["seconds"] for outcome in group]
    counts = len(group), len(exact), untimed, len(results) - len(exact), len(group) - len(results)
    return [title, *counts, f"{statistics.median(seconds):.1f}", f"{max(seconds):.0f}"]


def main():
    kept = Path(sys.argv[sys.argv.index("--keep") + 1]) if "--keep" in sys.argv else None
    done = outcomes(kept)
    rows = [summary(f"{a} to {b}", [done[model] for model in models(a, b)]) for a, b in SIZES]
    rows.append(summary("**All**", list(done.values())))
    header = ["Nodes", "Models", "Exact weights", "of these, transients estimated", "Estimated"]
    header += ["No answer", "Median seconds", "Most seconds"]
    estimates = [o["result"] for o in done.values() if not o.get("result", {"exact": 1})["exact"]]
    widths = [(result["entropy_high"] - result["entropy_low"]) / 2 for result in estimates]
    publish(
        "survey",
        f"""## Every published model

`python -m benchmarks.survey`. `markovbn analyze MODEL --json` with its default budget of a minute,
one model at a time, from the start of the process to its end. The target is an answer for every
model. Which of the hardest are exact depends on the machine's speed.

{table(header, rows)}

Half of an estimated entropy's 95% interval is {statistics.median(widths):.3f} nats in the median,
and {max(widths):.2f} at most.
""",
    )


if __name__ == "__main__":
    main()
