from twisted.application.service import ServiceMaker

authd = ServiceMaker(
    "authd",
    "authd.daemon.tap",
    "An authentication daemon for old login protocols.",
    "authd",
)
