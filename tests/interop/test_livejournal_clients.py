import pytest
from lj.lj import LJException, LJServer

from tests.interop.conftest import ACCOUNTS
from tests.support import needs, speak


def test_pypi_lj_logs_in_and_makes_and_ends_sessions(daemon, visitor):
    client = LJServer("test/1", "test", host=f"{daemon.url}/")
    with pytest.raises(LJException, match="101"):
        client.login("bob", "wrong")
    reply = client.login("bob", speak.LJ_KEY, getmoods=1, getmenus=1, getpickws=1, getpickwurls=1)
    assert (reply["fullname"], reply["moods"]) == ("Bob Example", [])

    cookies = [client.sessiongenerate("long"), client.sessiongenerate()]
    for expire, statuses in ((cookies[0], [401, 200]), ("all", [401, 401])):
        client.sessionexpire(expire)
        assert [visitor.whoami({"Cookie": f"ljsession={c}"}).status for c in cookies] == statuses


@pytest.mark.parametrize(
    ("name", "field", "secret", "right"),
    [
        ("bob", "password", speak.PASSWORD, True),
        ("bob", "hpassword", speak.md5(speak.LJ_KEY), True),
        ("awkward", "password", ACCOUNTS["awkward"], True),
        ("jürgen", "password", ACCOUNTS["jürgen"], True),
        ("bob", "password", "wrong", False),
    ],
)
def test_livejournal_pm(perl, daemon, name, field, secret, right):
    script = """
        my $reply = LiveJournal->new({@ARGV})->login;
        print $reply->{success};
    """
    args = ("url", f"{daemon.url}/cgi-bin/log.cgi", "user", name, field, secret)
    assert perl("LiveJournal", "liblivejournal-perl", script, *args) == ("OK" if right else "FAIL")


@pytest.mark.parametrize("auth_method", ["clear", "challenge"])
@pytest.mark.parametrize(
    ("name", "secret", "result"),
    [
        *((name, secret, "in") for name, secret in ACCOUNTS.items()),
        ("bond", "7", "101"),
        ("price", "1.5", "101"),
    ],
)
def test_xmlrpc_lite(perl, daemon, auth_method, name, secret, result):
    script = """
        use Digest::MD5 'md5_hex';
        my ($url, $method, $name, $secret) = @ARGV;
        my $server = XMLRPC::Lite->proxy($url);
        my %proof = (password => $secret);
        if ($method eq 'challenge') {
            my $text = $server->call('LJ.XMLRPC.getchallenge')->result->{challenge};
            %proof = (auth_challenge => $text, auth_response => md5_hex($text . md5_hex($secret)));
        }
        my %fields = (username => $name, auth_method => $method, %proof);
        my $reply = $server->call('LJ.XMLRPC.login', \\%fields);
        print $reply->fault ? $reply->faultcode : $reply->result->{userid} && 'in';
    """
    args = (f"{daemon.url}/interface/xmlrpc", auth_method, name, secret)
    assert perl("XMLRPC::Lite", "libxmlrpc-lite-perl", script, *args) == result


def test_wget_logs_in_by_cookie(daemon):
    def post(form, *headers):
        wget = [needs.program("wget", "wget"), "-qO-", *(f"--header={h}" for h in headers)]
        lines = needs.output(*wget, "--post-data", form, f"{daemon.url}/interface/flat").split("\n")
        return dict(zip(lines[::2], lines[1::2], strict=False))

    cookie = post("mode=sessiongenerate&user=bond&password=007")["ljsession"]
    for value, success in ((cookie, "OK"), (cookie.replace(":a", ":ax"), "FAIL")):
        headers = ("X-LJ-Auth: cookie", f"Cookie: ljsession={value}")
        assert post("mode=login&user=bond&auth_method=cookie", *headers)["success"] == success
