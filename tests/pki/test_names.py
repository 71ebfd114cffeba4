import pytest
from cryptography import x509
from cryptography.x509.oid import NameOID
from hypothesis import given
from hypothesis import strategies as st

from authd.model.text import fold_name
from authd.pki.gridmap import account_names, read_gridmap
from authd.pki.names import DistinguishedName

parse = DistinguishedName.parse


def name(*pairs):
    return DistinguishedName.of(x509.Name([x509.NameAttribute(*pair) for pair in pairs]))


HOST = name(
    (NameOID.DOMAIN_COMPONENT, "org"),
    (NameOID.USER_ID, "u1"),
    (NameOID.COMMON_NAME, "host/jürgen, jr"),
    (NameOID.EMAIL_ADDRESS, "a@b"),
)


@pytest.mark.parametrize(
    "spelling",
    [
        "/DC=org/UID=u1/CN=host/jürgen, jr/emailAddress=a@b",
        r"/dc=ORG/USERID=u1/CN=host\/j\xC3\xBCrgen, jr/Email=A@B",
        r"E=a@b,CN=host/j\C3\BCrgen\, jr,UID=u1,DC=org",
        'emailAddress = a@b, CN = "host/JÜRGEN, jr", UID = u1, DC = org',
        r"1.2.840.113549.1.9.1=#1603614062,CN=host/jürgen\, jr,UID=u1,DC=org",
    ],
)
def test_every_spelling_is_the_same_name(spelling):
    assert parse(spelling) == HOST


def test_names_that_print_alike_elsewhere_stay_apart():
    one = name((NameOID.ORGANIZATION_NAME, "x/CN=admin"))
    two = name((NameOID.ORGANIZATION_NAME, "x"), (NameOID.COMMON_NAME, "admin"))
    assert parse("/O=x/CN=admin") == two != one
    assert str(one) != str(two)
    assert parse("/CN=admin/O=x") != two


@given(st.lists(st.text("ab/+=\\,\n／ CNé", min_size=1, max_size=12), min_size=1, max_size=3))
def test_printed_name_parses_back_to_itself(values):
    original = name(*((NameOID.COMMON_NAME, f"{value}.") for value in values))
    assert parse(str(original)) == original


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "latin-1"])
def test_grid_mapfile_as_people_have_it(tmp_path, encoding):
    lines = [
        '"/O=x/CN=Jürgen" first,second',
        "# a comment",
        "",
        '  "/O=x/CN=JÜRGEN"\tlater',
        r'"/O=x/CN=The \"Boss\" \x41" boss # a remark',
        "/O=x/CN=bare bare",
        '"/O=x/CN=no account"',
    ]
    (tmp_path / "map").write_bytes("\r\n".join(lines).encode(encoding))

    gridmap = read_gridmap(tmp_path / "map")

    assert gridmap.entries == {
        parse("/O=x/CN=Jürgen").key: "first",
        parse('/O=x/CN=The "Boss" A').key: "boss",
        parse("/O=x/CN=bare").key: "bare",
    }
    (problem,) = gridmap.problems
    assert "line 7" in problem


def test_grid_mapfile_as_globus_reads_it(tmp_path):
    lines = [
        r'"/CN=J\\xC3\\xBCrgen" alice bob',
        r'"/CN=a\\x41" literal',
        '"/jurisdictionC=DE/unstructuredAddress=x/telephoneNumber=+49 1/CN=y" rare',
    ]
    (tmp_path / "map").write_text("\n".join(lines))
    gridmap = read_gridmap(tmp_path / "map")
    rare = name(
        (NameOID.JURISDICTION_COUNTRY_NAME, "DE"),
        (x509.ObjectIdentifier("1.2.840.113549.1.9.8"), "x"),
        (x509.ObjectIdentifier("2.5.4.20"), "+49 1"),
        (NameOID.COMMON_NAME, "y"),
    )
    people = [name((NameOID.COMMON_NAME, each)) for each in ("Jürgen", r"a\x41")]
    assert [gridmap.entry(each) for each in (*people, rare)] == ["alice bob", "literal", "rare"]
    assert account_names("alice bob") == ["alice bob", "alice"]


@pytest.mark.parametrize(
    ("one", "other"),
    [("Strauß", "Strauss"), ("Ａnn", "Ann"), ("\u212aim", "Kim"), ("ﬁn", "fin"), ("a\xa0b", "a b")],
)
def test_names_that_look_alike_are_two_people_with_two_accounts(one, other):
    one, other = (name((NameOID.COMMON_NAME, each)) for each in (one, other))
    assert one != other
    assert fold_name(one.account_names()[-1]) not in map(fold_name, other.account_names())
    for each in (one, other):
        assert {parse(spelling) for spelling in each.account_names()} == {each}
