"""Certificate logins on a site with a 20 MB CRL and a long grid-mapfile, while files change."""

import http.client
import itertools
import threading
import time
from pathlib import Path

from benchmarks import rig
from tests.support import grid
from tests.support.site import Visitor

REVOKED, MAPPED, PEOPLE = 400_000, 30_000, 20
SECONDS, LOGINS_A_SECOND = 20, 50
IGTF = Path("/usr/share/igtf-policy/classic")


def replace(path, content):
    path.with_name("new").write_bytes(content)
    path.with_name("new").replace(path)


def mapfile(edition, renamed=""):
    lines = [f'"/DC=org/O=Grid{renamed}/OU=People/CN=User {n}" bob\n' for n in range(MAPPED)]
    lines += [f'"/O=Grid/CN=Person {n}" bob\n' for n in range(PEOPLE)]
    return "".join([f'"/CN={edition}" bob\n', *lines]).encode()


def waits(site, people, change):
    """Each from when its login was due. A file changes every other second."""
    connections = [
        http.client.HTTPSConnection("127.0.0.1", site.tls_port, context=each) for each in people
    ]

    def log_in(connection):
        connection.request("GET", "/authd/whoami")
        if b"bob" not in (said := connection.getresponse().read()):
            raise RuntimeError(said)

    def keep_changing():
        for edition in itertools.count():
            if done.wait(2):
                return
            change(edition)

    for connection in connections:
        log_in(connection)
    done, found, began = threading.Event(), [], time.monotonic()
    threading.Thread(target=keep_changing).start()
    try:
        for number in range(SECONDS * LOGINS_A_SECOND):
            due = began + number / LOGINS_A_SECOND
            time.sleep(max(0, due - time.monotonic()))
            log_in(connections[number % len(connections)])
            found.append(time.monotonic() - due)
    finally:
        done.set()
    return sorted(found)


def run(folder):
    site, large, small = rig.new_site(folder / "site"), grid.root(), grid.root()
    trusted, the_map = site.folder / "trusted", site.folder / "map"
    for file in IGTF.iterdir() if IGTF.is_dir() else ():
        (trusted / file.name).symlink_to(file)
    huge = grid.pem(large.crl(filler=REVOKED))
    large_crl, small_crl = (ca.trusted_in(trusted).with_suffix(".r0") for ca in (large, small))
    replace(large_crl, huge)
    maps = [mapfile(n) for n in range(2)] + [mapfile(0, name) for name in "AB"]
    replace(the_map, maps[0])
    both = {"grid_mapfile": "map"}
    site.configure(schemes={"certificate": both, "clarens": both})
    holders = [large.issue(f"CN=Person {n},O=Grid") for n in range(PEOPLE)]
    people = [Visitor(site, "").over_tls(*each.files(folder)).tls for each in holders]
    changes = {
        "nothing": lambda n: None,
        "another CA's CRL": lambda n: replace(small_crl, grid.pem(small.crl())),
        "a line of the grid-mapfile": lambda n: replace(the_map, maps[n % 2]),
        "every line of it": lambda n: replace(the_map, maps[2 + n % 2]),
        f"the CRL of {len(huge) / 1e6:.0f} MB": lambda n: replace(large_crl, huge),
    }
    rows = []
    with rig.serving(site), rig.as_load():
        for title, change in changes.items():
            found = waits(site, people, change)
            times = (f"{1000 * wait:.0f} ms" for wait in (found[len(found) // 2], found[-1]))
            rows.append((title, *times, f"{rig.memory(site, 'VmHWM'):.0f} MiB"))
    rig.show("A grid site", ("What changes", "Median", "Longest", "Peak memory so far"), rows)
