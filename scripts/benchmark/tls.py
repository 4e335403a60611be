"""Makes the one certificate that every proxy serves, and makes the clients offer one cipher."""

import os
import ssl
import subprocess
from pathlib import Path

VERSION = "TLSv1.3"
CIPHER = "TLS_AES_128_GCM_SHA256"
GROUP = "X25519"
CERTIFICATE = "certificate.pem"
KEY = "certificate.key"

# wrk has no flags for TLS, but its OpenSSL reads this file.
OPENSSL_CONFIG = f"""
openssl_conf = init
[init]
ssl_conf = ssl
[ssl]
system_default = client
[client]
MinProtocol = {VERSION}
Ciphersuites = {CIPHER}
Groups = {GROUP}
"""


def write_files(folder: Path) -> None:
    key = ["-newkey", "ec", "-pkeyopt", "ec_paramgen_curve:P-256", "-nodes", "-keyout", KEY]
    names = ["-subj", "/CN=bench", "-addext", "subjectAltName=IP:127.0.0.1"]
    command = ["openssl", "req", "-x509", *key, *names, "-out", CERTIFICATE]
    subprocess.run(command, cwd=folder, check=True, capture_output=True)
    (folder / "openssl.cnf").write_text(OPENSSL_CONFIG)


def client_environment(folder: Path) -> dict[str, str]:
    return {**os.environ, "OPENSSL_CONF": str(folder / "openssl.cnf")}


def client_context(folder: Path) -> ssl.SSLContext:
    return ssl.create_default_context(cafile=folder / CERTIFICATE)
