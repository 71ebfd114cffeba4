from authd.schemes.basic.plugin import BasicPlugin
from authd.schemes.certificate.plugin import CertificatePlugin
from authd.schemes.clarens.plugin import ClarensPlugin
from authd.schemes.livejournal.plugin import LiveJournalPlugin
from authd.schemes.pixelpost.plugin import PixelpostPlugin
from authd.schemes.trylogin.plugin import TryLoginPlugin
from authd.schemes.wsse.plugin import WSSEPlugin

basic = BasicPlugin()
certificate = CertificatePlugin()
clarens = ClarensPlugin()
livejournal = LiveJournalPlugin()
pixelpost = PixelpostPlugin()
trylogin = TryLoginPlugin()
wsse = WSSEPlugin()
