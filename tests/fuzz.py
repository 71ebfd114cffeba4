"""`python -m tests.fuzz SECONDS [PARSER ...]` runs atheris on each parser for that long.

An input that fails is saved in tests/fuzzed/, where test_parsers.py tries it from then on.
"""

import multiprocessing
import os
import re
import sys
from contextlib import redirect_stderr
from functools import partial
from io import StringIO
from pathlib import Path

import atheris

with redirect_stderr(StringIO()), atheris.instrument_imports(include=["authd"]):
    from tests.support import parsers, speak

FOUND = Path(__file__).with_name("fuzzed")
WORK = Path("build/fuzz")


def fuzz(name, seconds):
    corpus = WORK / name
    corpus.mkdir(parents=True, exist_ok=True)
    (corpus / "sample").write_bytes(speak.raw(parsers.PARSERS[name][1]))
    with corpus.with_suffix(".log").open("w") as log:
        os.dup2(log.fileno(), 1)
        os.dup2(log.fileno(), 2)
    limits = [f"-max_total_time={seconds}", "-timeout=2", "-max_len=4096"]
    options = [*limits, f"-artifact_prefix={FOUND}/{name}.", "-print_final_stats=1"]
    atheris.Setup(["fuzz", *options, str(corpus)], partial(parsers.check, name))
    atheris.Fuzz()


def passes(name, seconds):
    process = multiprocessing.Process(target=fuzz, args=(name, seconds))  # atheris never returns
    process.start()
    process.join()
    log = WORK / f"{name}.log"
    if process.exitcode:
        print(f"{name}: FAILED, see {log}", flush=True)
    else:
        runs = re.search(r"number_of_executed_units: (\d+)", log.read_text())[1]
        print(f"{name}: {int(runs):,} inputs", flush=True)
    return not process.exitcode


if __name__ == "__main__":
    seconds, *names = sys.argv[1:]
    FOUND.mkdir(exist_ok=True)
    sys.exit(sum(not passes(name, int(seconds)) for name in names or parsers.PARSERS))
