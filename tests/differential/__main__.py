"""The long run: ``python -m tests.differential --cases N --first SEED [--only exact|sampled]``.

The cases run in a second process, so one that hangs, crashes or takes too much memory is reported
as a fault, and the run goes on. Ctrl-C ends it early, with the report so far.
"""

import argparse
import contextlib
import itertools
import multiprocessing
import resource
import signal
import sys
import time
from collections import defaultdict

from tests.differential.cases import draw_case
from tests.differential.comparisons import check
from tests.differential.verdicts import Coverage, Verdict


def serve(connection, parents_end, gigabytes):
    parents_end.close()  # So that this process ends when its parent does.
    signal.signal(signal.SIGINT, signal.SIG_DFL)
    resource.setrlimit(resource.RLIMIT_AS, (int(gigabytes * 2**30),) * 2)
    while (case := connection.recv()) is not None:
        connection.send(check(case))


def verdicts(cases, seconds, gigabytes):
    """Each case with its verdict. The process is replaced when a case ends it or overruns."""
    context, process = multiprocessing.get_context("fork"), None
    for case in cases:
        if process is None:
            connection, other_end = context.Pipe()
            process = context.Process(target=serve, args=(other_end, connection, gigabytes))
            process.start()
            other_end.close()
        connection.send(case)
        try:
            if not connection.poll(seconds):
                raise TimeoutError(f"no answer in {seconds:g} s")
            verdict = connection.recv()
        except (TimeoutError, EOFError) as error:
            process.kill()
            process.join()
            verdict = Verdict({f"{case.function} hangs or crashes": repr(error)})
            process = None
        yield case, verdict
    if process is not None:
        connection.send(None)
        process.join()


def print_faults(faults):
    """For each field, the seeds that failed in it, and the call of the smallest such case."""
    for name, failed in sorted(faults.items()):
        case, message = min(failed, key=lambda failure: len(str(failure[0])))
        print(f"\n{name}: {len(failed)} failed, seeds {[each.seed for each, _ in failed[:20]]}")
        print(f"  seed {case.seed}: {message}\n  {case}")


def main():
    parser = argparse.ArgumentParser(prog="python -m tests.differential", description=__doc__)
    parser.add_argument("--cases", type=int, default=1000, help="how many cases to run")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--only", choices=["exact", "sampled"], help="skip the other seeds")
    parser.add_argument("--seconds", type=float, default=120, help="the most time for one case")
    parser.add_argument("--gigabytes", type=float, default=8, help="the most address space")
    arguments = parser.parse_args()

    cases = map(draw_case, itertools.count(arguments.first))
    if arguments.only:
        cases = (case for case in cases if case.may_sample == (arguments.only == "sampled"))
    cases = itertools.islice(cases, arguments.cases)
    faults, coverage, began = defaultdict(list), Coverage(), time.monotonic()
    done = comparisons = refused = 0
    with contextlib.suppress(KeyboardInterrupt):
        for case, verdict in verdicts(cases, arguments.seconds, arguments.gigabytes):
            coverage.add(case, verdict)
            done, refused = done + 1, refused + verdict.refused
            comparisons += verdict.comparisons
            for name, message in verdict.faults.items():
                faults[name].append((case, message))
                print(f"seed {case.seed}, {name}: {message.splitlines()[-1]}", flush=True)

    print_faults(faults)
    print("", coverage, "", *coverage.faults(), sep="\n")
    failed = {case.seed for each in faults.values() for case, _ in each}
    print(
        f"{len(failed)} of {done} cases failed, and {refused} were refused; "
        f"{comparisons:,} comparisons in {time.monotonic() - began:.0f} s."
    )
    return bool(faults or coverage.faults())


if __name__ == "__main__":
    sys.exit(main())
