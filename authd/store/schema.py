"""The tables. A schema's version is its number of steps; a released step never changes."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Schema:
    name: str
    application_id: int
    steps: tuple[str, ...]


def _announcing(table: str, account: str, updated: str = "1 = 1") -> str:
    """Triggers that name the account in the feed of changes, whoever writes to the table."""
    rows = {"INSERT": ("new",), "UPDATE": ("old", "new"), "DELETE": ("old",)}
    triggers = []
    for event, each in rows.items():
        named = " UNION ".join(f"SELECT {account.format(row=row)} AS id" for row in each)
        triggers.append(
            f"CREATE TRIGGER {table}_{event.lower()} AFTER {event} ON {table}"  # noqa: S608
            f" FOR EACH ROW WHEN ({updated if event == 'UPDATE' else '1 = 1'}) BEGIN"
            f" INSERT INTO changes (account, tag) SELECT id, random() FROM ({named}) AS named; END"
        )
    return ";".join(triggers)


_NOT_JUST_USED = "old.last_used IS NULL OR new.last_used IS NULL OR old.last_used = new.last_used"

ACCOUNTS = Schema(
    "accounts",
    0x61756441,
    (
        """
        CREATE TABLE site (name TEXT PRIMARY KEY, value BLOB NOT NULL);
        CREATE TABLE accounts (
            id INTEGER PRIMARY KEY AUTOINCREMENT,
            name TEXT NOT NULL,
            folded_name TEXT NOT NULL UNIQUE,
            full_name TEXT NOT NULL,
            email TEXT NOT NULL,
            enabled INTEGER NOT NULL,
            source TEXT NOT NULL,
            epoch INTEGER NOT NULL,
            password_hash TEXT,
            stamp TEXT NOT NULL DEFAULT ''
        );
        CREATE INDEX accounts_by_source ON accounts (source, id);
        CREATE TABLE groups (name TEXT PRIMARY KEY);
        CREATE TABLE members (
            account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
            group_name TEXT NOT NULL REFERENCES groups ON DELETE CASCADE ON UPDATE CASCADE,
            outside INTEGER NOT NULL,
            PRIMARY KEY (account, group_name)
        );
        CREATE INDEX members_by_group ON members (group_name);
        CREATE TABLE keys (
            id TEXT PRIMARY KEY,
            account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
            scheme TEXT NOT NULL,
            label TEXT NOT NULL,
            material BLOB NOT NULL,
            public_id TEXT,
            follows_password INTEGER NOT NULL,
            parent TEXT REFERENCES keys ON DELETE CASCADE DEFERRABLE INITIALLY DEFERRED,
            created REAL NOT NULL,
            last_used REAL,
            UNIQUE (scheme, public_id)
        );
        CREATE INDEX keys_by_account ON keys (account);
        CREATE INDEX keys_by_parent ON keys (parent);
        CREATE TABLE grants (
            key TEXT NOT NULL REFERENCES keys ON DELETE CASCADE,
            group_name TEXT NOT NULL REFERENCES groups ON DELETE CASCADE ON UPDATE CASCADE,
            PRIMARY KEY (key, group_name)
        );
        CREATE INDEX grants_by_group ON grants (group_name);
        CREATE TABLE certificates (
            name TEXT PRIMARY KEY,
            account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
            description TEXT NOT NULL
        );
        CREATE INDEX certificates_by_account ON certificates (account)
        """,
        """
        ALTER TABLE accounts ADD COLUMN source_id TEXT NOT NULL DEFAULT '';
        ALTER TABLE accounts ADD COLUMN suspended TEXT NOT NULL DEFAULT '';
        ALTER TABLE accounts ADD COLUMN gone_since REAL;
        ALTER TABLE accounts ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE accounts ADD COLUMN expires REAL;
        CREATE INDEX accounts_by_source_id ON accounts (source_id) WHERE source_id != '';
        UPDATE accounts SET suspended = stamp, stamp = ''
            WHERE stamp IN ('removed', 'locked', 'missing');

        ALTER TABLE keys ADD COLUMN random INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE keys ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
        ALTER TABLE certificates ADD COLUMN held INTEGER NOT NULL DEFAULT 0;
        CREATE TABLE held_members (
            account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
            group_name TEXT NOT NULL REFERENCES groups ON DELETE CASCADE ON UPDATE CASCADE,
            PRIMARY KEY (account, group_name)
        )
        """,
        """
        ALTER TABLE keys ADD COLUMN zone TEXT;
        ALTER TABLE keys ADD COLUMN reuse TEXT
        """,
        f"""
        CREATE TABLE changes (
            number INTEGER PRIMARY KEY AUTOINCREMENT, account INTEGER, tag REAL NOT NULL
        );
        INSERT INTO changes (tag) VALUES (random());
        {_announcing("accounts", "{row}.id")};
        {_announcing("members", "{row}.account")};
        {_announcing("certificates", "{row}.account")};
        {_announcing("keys", "{row}.account", _NOT_JUST_USED)};
        {_announcing("grants", "(SELECT account FROM keys WHERE keys.id = {row}.key)")}
        """,  # noqa: S608
        f"""
        ALTER TABLE accounts ADD COLUMN signed_in REAL;
        ALTER TABLE keys ADD COLUMN expires REAL;
        ALTER TABLE keys ADD COLUMN networks TEXT NOT NULL DEFAULT '';
        ALTER TABLE keys ADD COLUMN last_address TEXT;
        ALTER TABLE keys ADD COLUMN was_password INTEGER NOT NULL DEFAULT 0;
        CREATE TABLE factors (
            id TEXT PRIMARY KEY,
            account INTEGER NOT NULL REFERENCES accounts ON DELETE CASCADE,
            kind TEXT NOT NULL,
            label TEXT NOT NULL,
            material BLOB NOT NULL,
            public_id TEXT UNIQUE,
            counter INTEGER NOT NULL,
            created REAL NOT NULL,
            last_used REAL
        );
        CREATE INDEX factors_by_account ON factors (account);
        {_announcing("factors", "{row}.account", "old.account != new.account")}
        """,
    ),
)

LEDGER = Schema(
    "ledger",
    0x6175644C,
    (
        """
        CREATE TABLE entries (
            name BLOB PRIMARY KEY,
            kind TEXT NOT NULL,
            owner BLOB,
            value BLOB NOT NULL,
            tally INTEGER NOT NULL,
            expires REAL NOT NULL
        ) WITHOUT ROWID;
        CREATE INDEX entries_by_expiry ON entries (expires);
        CREATE INDEX entries_by_owner ON entries (kind, owner, expires) WHERE owner IS NOT NULL
        """,
    ),
)
