"""An OIDC provider on loopback, with the client credentials grant and signed tokens."""

import base64
import json
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.parse import parse_qs, unquote_plus

from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import padding, rsa

AUDIENCE = "kafka"


def encode(data):
    return base64.urlsafe_b64encode(data).decode().rstrip("=")


class Provider:
    """It keeps the tokens that it has `issued`, and the `forms` that asked for them."""

    def __init__(self, client_id, secret):
        self.login, self.lifetime_s, self.answer = [client_id, secret], 3600, None
        self.issued, self.forms = [], []
        self._key = rsa.generate_private_key(65537, 2048)
        provider = self

        class Handler(BaseHTTPRequestHandler):
            def do_POST(self):
                form = parse_qs(self.rfile.read(int(self.headers["Content-Length"])).decode())
                status, body = provider.answer or provider.grant(self.headers, form)
                self.send_response(status)
                self.end_headers()
                self.wfile.write(body.encode())

            def log_message(self, *_):
                pass

        self._server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
        self.url = f"http://127.0.0.1:{self._server.server_port}/token"

    def jwks(self):
        modulus = encode(self._key.public_key().public_numbers().n.to_bytes(256))
        key = {"kty": "RSA", "kid": "one", "alg": "RS256", "use": "sig", "n": modulus, "e": "AQAB"}
        return json.dumps({"keys": [key]})

    def grant(self, headers, form):
        login = base64.b64decode(headers["Authorization"].removeprefix("Basic ")).decode()
        if list(map(unquote_plus, login.split(":"))) != self.login:
            return 401, '{"error": "invalid_client"}'
        now = int(time.time())
        claims = {"sub": self.login[0], "aud": AUDIENCE, "iat": now, "exp": now + self.lifetime_s}
        parts = {"alg": "RS256", "kid": "one"}, claims | {"jti": str(len(self.issued))}
        signed = ".".join(encode(json.dumps(part).encode()) for part in parts)
        signature = self._key.sign(signed.encode(), padding.PKCS1v15(), hashes.SHA256())
        self.issued.append(f"{signed}.{encode(signature)}")
        self.forms.append(form)
        return 200, json.dumps({"access_token": self.issued[-1], "expires_in": self.lifetime_s})

    def __enter__(self):
        threading.Thread(target=self._server.serve_forever, args=[0.05], daemon=True).start()
        return self

    def __exit__(self, *_):
        self._server.shutdown()
        self._server.server_close()
