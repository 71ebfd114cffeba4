"""`authd user import`, of people whose passwords are hashed already."""

import time

from benchmarks import rig, rivals

PEOPLE = 100_000


def run(folder):
    hashed = rivals.bcrypt_file(folder).read_text().strip().partition(":")[2]
    files = {
        "htpasswd": [f"user{n}:{hashed}" for n in range(PEOPLE)],
        "CSV with groups": [
            "name,hash,groups,email",
            *(f"user{n},{hashed},staff;g{n % 100},user{n}@example.org" for n in range(PEOPLE)),
        ],
    }
    rows = []
    for number, (kind, lines) in enumerate(files.items()):
        site = rig.blank_site(folder / str(number))
        (folder / "people").write_text("\n".join(lines))
        began = time.perf_counter()
        site.run("user", "import", folder / "people", preexec_fn=rig.on_server_core)
        rows.append((kind, f"{time.perf_counter() - began:.1f} s"))
        site.run("user", "show", f"user{PEOPLE - 1}")
    rig.show(f"Importing {PEOPLE:,} people", ("File", "Time"), rows)
