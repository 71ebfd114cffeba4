"""`python -m benchmarks [NAME ...]` prints the tables of docs/performance.md."""

import shutil
import sys
from importlib import import_module
from pathlib import Path
from tempfile import TemporaryDirectory

from benchmarks import rig

NAMES = (
    "crowd",
    "multitude",
    "nodes",
    "rates",
    "sampling",
    "scale",
    "flood",
    "strangers",
    "grid",
    "memory",
    "streams",
    "importing",
    "report",
)
PROGRAMS = {"wrk": "wrk", "nginx": "nginx-light", "caddy": "caddy", "htpasswd": "apache2-utils"}

if unknown := set(sys.argv[1:]) - set(NAMES):
    sys.exit(f"There is no benchmark {unknown.pop()}: choose from {', '.join(NAMES)}")
if missing := [
    package for name, package in PROGRAMS.items() if not shutil.which(name, path=rig.PATH)
]:
    sys.exit(f"The benchmarks need the Debian packages {' '.join(missing)}")

Path("build").mkdir(exist_ok=True)
for name in sys.argv[1:] or NAMES:
    # Not in /tmp, which may be memory, where a commit costs nothing.
    with TemporaryDirectory(dir=Path("build").absolute()) as folder:
        import_module(f"benchmarks.{name}").run(Path(folder))
