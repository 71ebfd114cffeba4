import json
from urllib.parse import urlsplit

import httplib2
import pytest

from tests.support.speak import WSSE_KEY

pytestmark = pytest.mark.parametrize(
    ("name", "secret", "status"),
    [("bob", WSSE_KEY, 200), ("jürgen", "pässwörd", 200), ("bond", "008", 401)],
)


@pytest.fixture
def url(daemon, status):
    """Basic is offered too, so make sure that no client with the right secret fell back to it."""
    seen = len(daemon.audit)
    yield f"{daemon.url}/authd/whoami"
    assert status != 200 or {line["scheme"] for line in daemon.audit[seen:]} <= {"wsse"}


def test_httplib2(url, name, secret, status):
    client = httplib2.Http()
    client.add_credentials(name, secret)
    assert [client.request(url, "POST", "body")[0].status for _ in range(2)] == [status] * 2
    client.close()


def test_lwp_authen_wsse(perl, url, name, secret, status):
    script = """
        use LWP::UserAgent;
        my ($url, $host, @credentials) = @ARGV;
        my $agent = LWP::UserAgent->new;
        $agent->credentials($host, 'authd', @credentials);
        print $agent->get($url)->code;
    """
    args = (url, urlsplit(url).netloc, name, secret)
    assert perl("LWP::Authen::Wsse", "liblwp-authen-wsse-perl", script, *args) == str(status)


def test_xml_atom(perl, url, name, secret, status):
    script = """
        my $client = XML::Atom::Client->new;
        $client->username($ARGV[1]);
        $client->password($ARGV[2]);
        print $client->make_request(HTTP::Request->new(GET => $ARGV[0]))->code;
    """
    assert perl("XML::Atom::Client", "libxml-atom-perl", script, url, name, secret) == str(status)


@pytest.mark.parametrize("sha1encoding", ["base64", "hex"])
@pytest.mark.parametrize("nonce_base64", [False, True])
def test_npm_wsse(node, url, name, secret, status, sha1encoding, nonce_base64):
    script = """
        const [url, options] = [process.argv[1], JSON.parse(process.argv[2])];
        const header = new (require('wsse').UsernameToken)(options).getWSSEHeader(options);
        fetch(url, {headers: {'X-WSSE': header}}).then(answer => console.log(answer.status));
    """
    options = {"username": name, "password": secret, "nonceBase64": nonce_base64}
    options |= {"sha1encoding": "hex"} if sha1encoding == "hex" else {}
    assert node(script, url, json.dumps(options)) == f"{status}\n"
