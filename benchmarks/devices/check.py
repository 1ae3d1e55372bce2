"""Check a GPU within eight minutes, and write one report: accuracy, agreement and times.

Without a GPU it imitates one, at small sizes. It exits with 1 if an answer is wrong, or if a part
raises an error or does not finish. Compiling takes most of the time, so the parts that are not
timed share the cores, each in a process of its own.
"""

import argparse
import multiprocessing
import os
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import jax

from benchmarks.devices import accuracy, agreement, times
from benchmarks.devices.sides import Row, has_accelerator
from benchmarks.report import machine, table
from jax_sdprp.compiling import cores

SECONDS = 460  # which leaves time to start and to stop
TIMED_SHARE = 0.4  # of those, at least, is left for the times
MOST_PROCESSES = 8  # each has its own context on the GPU


class Section(NamedTuple):
    title: str
    header: list[str]
    parts: dict[str, Callable[[], list[Row]]]


def run(sections: list[Section], processes: int, deadline: float) -> tuple[list[str], int]:
    """The sections' text, and the number of their faults. The deadline is by `time.monotonic`."""
    texts, faults = [], 0
    with multiprocessing.get_context("spawn").Pool(processes) as pool:
        started = [{name: pool.apply_async(p) for name, p in s.parts.items()} for s in sections]
        for section, parts in zip(sections, started, strict=True):
            rows, notes = [], []
            for name, part in parts.items():
                print(f"{section.title}: {name}", file=sys.stderr, flush=True)
                try:
                    rows += part.get(max(deadline - time.monotonic(), 0))
                except multiprocessing.TimeoutError:
                    notes.append(f"- **{name} did not finish in time.**")
                except Exception as error:
                    notes.append(f"- **{name} raised an error:** {error!r:.500}")
            faults += len(notes) + sum(not row.sound for row in rows)
            lines = [[*row.cells, "ok" if row.sound else "**FAULT**"] for row in rows]
            texts += [f"## {section.title}", table([*section.header, "Verdict"], lines), *notes]
    return texts, faults


def choose(options: Any, full: bool) -> tuple[list[Section], list[Section]]:
    """The sections that may share the machine, and those that are timed."""
    untimed = [
        Section("Agreement with the CPU", agreement.HEADER, agreement.parts()),
        Section("Accuracy", accuracy.HEADER, accuracy.parts(full, options.nist)),
    ]
    timed = [Section("Times, in float32", times.HEADER, times.parts(full))]

    def only(sections: list[Section]) -> list[Section]:
        named = ({k: v for k, v in s.parts.items() if options.filter in k} for s in sections)
        return [s._replace(parts=parts) for s, parts in zip(sections, named, strict=True) if parts]

    return only(untimed), only(timed)


def main(argv: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.devices.check", description=__doc__)
    parser.add_argument("--report", type=Path, default=Path("results/device.md"))
    parser.add_argument("--nist", type=Path, metavar="DIR", help="add NIST's fits, from its files")
    parser.add_argument("--filter", default="", help="only the parts with this in their names")
    parser.add_argument("--seconds", type=float, default=SECONDS, help="the time limit")
    options, began = parser.parse_args(argv), time.monotonic()
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")  # the processes share the GPU

    untimed, timed = choose(options, has_accelerator())
    if not untimed + timed:
        parser.error(f"no part has {options.filter!r} in its name")
    processes, end = min(cores.available(), MOST_PROCESSES), began + options.seconds
    answers, faults = run(untimed, processes, end - TIMED_SHARE * options.seconds * bool(timed))
    speeds, more = run(timed, 1, end)

    device = jax.devices()[0].device_kind if has_accelerator() else "A GPU imitated on a CPU"
    summary = f"Faults: {faults + more}. It took {time.monotonic() - began:.0f} s."
    text = "\n\n".join([f"# {device}", machine(), summary, *answers, *speeds]) + "\n"
    options.report.parent.mkdir(parents=True, exist_ok=True)
    options.report.write_text(text, encoding="utf-8")
    print(text)
    return int(bool(faults + more))


if __name__ == "__main__":
    sys.exit(main())
