"""Asynchronous trajectories beside MaBoSS, at equal rates, with a knockout and at spread rates."""

import importlib
import re
import statistics
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np

import markovbn as mb
from benchmarks.harness import CORPUS, in_fresh_process, model_path, models, publish, table
from benchmarks.resuming import option

SAMPLES, SECONDS = 5000, 15
SETTINGS = (
    f"sample_count = {SAMPLES}; max_time = 50; time_tick = 1; thread_count = 2; "
    "statdist_traj_count = 0; use_physrandgen = 0;"
)
KINDS = ("Equal rates", "A knockout", "Spread rates")
FILES = ("CellFateModel_uppmaboss", "LNCAP_mutRNA_EGF")


def texts(model, kind):
    """The .bnd and the .cfg of a corpus model with this kind of rates, or of a MaBoSS file."""
    if model in FILES:
        path = CORPUS / "foreign" / model
        return path.with_suffix(".bnd").read_text(), path.with_suffix(".cfg").read_text() + SETTINGS
    net, rng = mb.load(model_path(model)), np.random.default_rng(int(model))
    with tempfile.TemporaryDirectory() as folder:
        mb.save(net, Path(folder, "m.bnd"))
        bnd = Path(folder, "m.bnd").read_text()
    if kind == "A knockout":
        node = rng.choice([name for name in net.nodes if name not in net.inputs])
        off = f"node {node} {{ rate_up = 0; rate_down = 1E308; }}"
        bnd = re.sub(rf"node {node} \{{.*?\}}", off, bnd, flags=re.DOTALL)
    if kind == "Spread rates":
        bnd = re.sub(r"(\? |: )1\b", lambda at: f"{at[1]}{10 ** rng.uniform(-2, 2):.4g}", bnd)
    return bnd, "".join(f"{name}.is_internal = 1;\n" for name in net.nodes[3:]) + SETTINGS


def theirs(model, kind):
    """The seconds of the narrowest build of cmaboss that holds the model."""
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    bnd, cfg = texts(model, kind)
    n = len(re.findall(r"(?im)^\s*node\s", bnd))
    build = "" if n <= 64 else f"_{1 << (n - 1).bit_length()}n"
    cmaboss = importlib.import_module(f"cmaboss{build}")
    simulation, began = cmaboss.MaBoSSSim(network_str=bnd, config_str=cfg), time.perf_counter()
    simulation.run()
    return time.perf_counter() - began


def ours(model, kind):
    """The seconds, and the share that did not settle."""
    with tempfile.TemporaryDirectory() as folder:
        for suffix, text in zip(("bnd", "cfg"), texts(model, kind), strict=True):
            Path(folder, f"m.{suffix}").write_text(text)
        net = mb.load(Path(folder, "m.bnd"))
    options = {"samples": SAMPLES, "seed": 0, "time_limit": SECONDS, "memory_limit": 4e9}
    began = time.perf_counter()
    found = mb.basins(net, update="asynchronous", method="sample", **options)
    return time.perf_counter() - began, found.unsettled


def compare(model, kind):
    """Our seconds, the ratio of the speeds, and our unsettled share."""
    seconds, unsettled = ours(model, kind)
    began, peer = time.perf_counter(), in_fresh_process(theirs, model, kind, timeout=SECONDS + 2)[0]
    assert peer or time.perf_counter() > began + SECONDS, "cmaboss failed"
    peer = peer or SECONDS
    print(f"{model} {kind}: {seconds:.3f} s, {peer:.3f} s, unsettled {unsettled:.2g}", flush=True)
    return seconds, peer / seconds, unsettled


def row(title, runs):
    seconds, ratios, unsettled = zip(*runs, strict=True)
    figures = (f"{each:.1f}" for each in (min(ratios), statistics.median(ratios), max(ratios)))
    settled = sum(share == 0 for share in unsettled)
    return [title, len(runs), f"{statistics.median(seconds):.2f}", *figures, settled]


def main():
    warnings.simplefilter("ignore", mb.MarkovBNWarning)
    every = int(option("every", 8))
    chosen = list(models(33, 212))[every // 2 :: every]
    for model in ("023", chosen[0]):  # These load the kernels.
        ours(model, KINDS[0])
    rows = [row(kind, [compare(model, kind) for model in chosen]) for kind in KINDS]
    rows += [row(f"`{name}`", [compare(name, "")]) for name in FILES]
    header = ["Rates", "Models", "Median s", "× MaBoSS, least", "Median", "Most", "All settled"]
    publish(
        "maboss",
        f"""## Asynchronous trajectories beside MaBoSS

`python -m benchmarks.maboss`. `basins(net, update="asynchronous", method="sample")` beside
`cmaboss`, each with {SAMPLES:,} trajectories on two threads. The models are every {every}th
published one of 33 to 212 nodes, and two of MaBoSS's own. MaBoSS stops at `max_time = 50`, and
reports three nodes. markovbn goes on until each trajectory is proved to be in an attractor, and
lists those. The knockout is of a random node, with the rates 0 and 1E308 as pyMaBoSS writes them.
The spread rates are drawn from 0.01 to 100, one up and one down for each node. The last column
counts the models in which every trajectory settled. MaBoSS is stopped after {SECONDS} s, which then
counts as its time.

{table(header, rows)}
""",
    )


if __name__ == "__main__":
    main()
