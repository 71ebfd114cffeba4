"""A real OpenLDAP server, with the password policy overlay."""

import signal
from contextlib import ExitStack, contextmanager

import pytest
import tomli_w

from tests.support import needs
from tests.support.servers import free_port, running

ANN = "the password of ann"
# So that an entry can say what one of Active Directory or 389 Directory Server would.
OTHERS_ATTRIBUTES = ("userAccountControl", "accountExpires", "pwdLastSet", "nsAccountLock")
ENTRIES = f"""
dn: dc=test
objectClass: domain

dn: cn=reader,dc=test
objectClass: person
sn: reader
userPassword: the reader's password

dn: uid=Ann,dc=test
objectClass: inetOrgPerson
objectClass: extensibleObject
cn: Ann Example
sn: Example
mail: ann@example.org
userPassword: {ANN}

dn: cn=policy,dc=test
objectClass: organizationalRole
objectClass: pwdPolicy
pwdAttribute: 2.5.4.35
pwdMustChange: TRUE
pwdLockout: TRUE
pwdMaxFailure: 8
pwdLockoutDuration: 3600

dn: cn=staff,dc=test
objectClass: groupOfNames
member: uid=Ann,dc=test

dn: cn=others,dc=test
objectClass: groupOfNames
member: cn=reader,dc=test
"""


class Slapd(ExitStack):
    """Like Active Directory, it takes a bind with an empty password for an anonymous one."""

    def __init__(self, folder, certificates, access=""):
        super().__init__()
        self.folder, self.port, self.tls_port = folder, free_port(), free_port()
        (folder / "data").mkdir(parents=True)
        schemas = ("core", "cosine", "inetorgperson", "nis")
        (folder / "slapd.conf").write_text(
            "\n".join(f"include /etc/ldap/schema/{name}.schema" for name in schemas)
            + "".join(
                f"\nattributetype ( 1.1.2.{n} NAME '{name}' SUP name )"
                for n, name in enumerate(OTHERS_ATTRIBUTES)
            )
            + "\nmoduleload /usr/lib/ldap/back_mdb.so\nmoduleload /usr/lib/ldap/ppolicy.so"
            "\nallow bind_anon_dn"
            f"\nTLSCertificateFile {certificates}/tls.crt"
            f"\nTLSCertificateKeyFile {certificates}/tls.key"
            f"\ndatabase mdb\nsuffix dc=test\ndirectory {folder}/data"
            "\nrootdn cn=root,dc=test\nrootpw root"
            "\noverlay ppolicy\nppolicy_default cn=policy,dc=test"
            f"{access}\naccess to * by users read by anonymous auth\n"
        )
        needs.output(
            needs.program("slapadd", "slapd"), "-f", folder / "slapd.conf", input=ENTRIES.encode()
        )
        self.ca = certificates / "ca.crt"

    def start(self, address="127.0.0.1"):
        urls = f"ldap://{address}:{self.port} ldaps://{address}:{self.tls_port}"
        command = [
            needs.program("slapd", "slapd"),
            "-dstats",
            "-f",
            self.folder / "slapd.conf",
            "-h",
            urls,
        ]
        self.process = self.enter_context(
            running(command, self.tls_port, self.folder / "log", address)
        )

    @contextmanager
    def frozen(self):
        self.process.send_signal(signal.SIGSTOP)
        try:
            yield
        finally:
            self.process.send_signal(signal.SIGCONT)

    @property
    def log(self):
        return (self.folder / "log").read_text(errors="replace")

    def run(self, tool, *args, **options):
        login = ("-x", "-H", f"ldap://127.0.0.1:{self.port}", "-D", "cn=root,dc=test", "-w", "root")
        return needs.output(needs.program(tool, "ldap-utils"), *login, *args, **options)

    def delete(self, dn):
        self.run("ldapdelete", dn)

    def add_ann(self):
        self.run("ldapadd", input=ENTRIES.split("\n\n")[2].encode())

    def change_ann(self, **values):
        """Each value is a list, which replaces the attribute's."""
        changes = (
            f"replace: {name}\n" + "".join(f"{name}: {value}\n" for value in given) + "-\n"
            for name, given in values.items()
        )
        ldif = "dn: uid=Ann,dc=test\nchangetype: modify\n" + "".join(changes)
        self.run("ldapmodify", input=ldif.encode())

    def checker(self, **changes):
        settings = {"url": f"ldap://127.0.0.1:{self.port}", "ca": str(self.ca), "base": "dc=test"}
        settings |= {"bind_dn": "cn=reader,dc=test", "bind_password": "the reader's password"}
        path = self.folder / "ldap.toml"
        path.write_text(tomli_w.dumps(settings | {"group_base": "dc=test"} | changes))
        path.chmod(0o600)
        return f"ldap:{path}"


@pytest.fixture
def slapd(template, tmp_path):
    pytest.importorskip(
        "ldap", reason="needs python-ldap, which needs libldap-dev and libsasl2-dev"
    )
    with Slapd(tmp_path / "slapd", template.folder) as slapd:
        slapd.start()
        yield slapd
