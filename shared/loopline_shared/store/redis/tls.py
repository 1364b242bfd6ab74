"""Sets how a `rediss://` URL is checked, and explains why a certificate was refused."""

import ssl
from typing import Any
from urllib.parse import parse_qs, urlsplit

from loopline_shared.errors import InputError

_WRONG_NAME = (62, 64)  # OpenSSL's codes for a host name and for an IP address that the certificate does not have


def tls_options(url: str) -> dict[str, Any]:
    """Returns the client's options, once the files that the URL names are known to be usable."""
    parts = urlsplit(url)
    if parts.scheme != "rediss":
        return {}
    given = {name: values[0] for name, values in parse_qs(parts.query).items()}
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        if files := given.get("ssl_ca_certs"):
            context.load_verify_locations(files)
        if certificate := given.get("ssl_certfile"):
            files = " with ".join(filter(None, (certificate, given.get("ssl_keyfile"))))
            context.load_cert_chain(certificate, given.get("ssl_keyfile"), given.get("ssl_password", ""))
    except OSError as error:
        cause = "it is not the PEM data that is expected" if isinstance(error, ssl.SSLError) else error.strerror
        raise InputError(f"cannot use {files}, which network.redis names: {cause}") from None
    return {"ssl_check_hostname": given.get("ssl_cert_reqs") != "none"}  # before version 6, redis-py does not


def certificate_fault(error: BaseException | None) -> str | None:
    """Returns what is wrong with Redis's certificate, if that is what caused the error."""
    while error and not isinstance(error, ssl.SSLCertVerificationError):
        error = error.__cause__ or error.__context__
    if not isinstance(error, ssl.SSLCertVerificationError):
        return None
    cause = error.verify_message.rstrip(".")
    if error.verify_code in _WRONG_NAME:
        return f"Redis's TLS certificate is for another host ({cause}); put one of its names in network.redis"
    return f"Redis's TLS certificate is not trusted ({cause}); network.redis names its CA with ?ssl_ca_certs=FILE"
