"""Exits with 0 if the service in this container answers, and with 1 if not."""

import os
import ssl
import sys
from urllib.request import HTTPSHandler, ProxyHandler, build_opener

url = os.environ.get("SOFTSENSE_HEALTH_URL", "http://127.0.0.1:8000/healthz")
# No secret is sent, and the service's certificate need not name the loopback address.
tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
try:
    build_opener(ProxyHandler({}), HTTPSHandler(context=tls)).open(url, timeout=4).close()
except OSError as error:
    sys.exit(f"{url}: {error}")
