"""twisted.web with nothing to do: the yardstick."""

import sys

from twisted.internet import reactor
from twisted.web import resource, server


class Empty(resource.Resource):
    isLeaf = True

    def render(self, request):
        return b"OK"


site = server.Site(Empty())
site.log = lambda request: None
reactor.listenTCP(int(sys.argv[1]), site, backlog=1024, interface="127.0.0.1")
reactor.run()
