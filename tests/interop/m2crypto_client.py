"""Clarens by M2Crypto, step by step as in the spec. Run by Debian's own Python."""

import base64
import hashlib
import os
import sys
import xmlrpc.client

from M2Crypto import RSA, X509

url, certificate_file, key_file = sys.argv[1:]


def server(user, password):
    credentials = base64.b64encode(user + b":" + password).decode()
    return xmlrpc.client.ServerProxy(url, headers=[("AUTHORIZATION", f"Basic {credentials}")])


nonce = base64.encodebytes(hashlib.sha1(os.urandom(20)).digest())
with open(certificate_file, "rb") as file:  # noqa: PTH123
    certificate, secret, signature = server(nonce, file.read()).system.auth()

server_key = X509.load_cert_string(certificate).get_pubkey().get_rsa()
assert server_key.public_decrypt(base64.b64decode(signature), RSA.pkcs1_padding) == nonce
secret = RSA.load_key(key_file).private_decrypt(base64.b64decode(secret), RSA.pkcs1_padding)

session = server(nonce, base64.encodebytes(hashlib.sha1(secret).digest()))
print(session.echo.echo("in"), session.system.logout(), end=" ")
try:
    session.echo.echo("still in")
except xmlrpc.client.Fault as fault:
    print(fault.faultCode)
