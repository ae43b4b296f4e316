"""OAuth callbacks. The broker's own validator takes unsigned tokens, and checks their claims."""

import base64
import json
import time

LIFETIME = 10
issued = []


def fetch(config, scope="vos"):
    now = time.time()
    claims = {"sub": "worker", "scope": scope, "iat": int(now), "exp": int(now) + LIFETIME}
    parts = [json.dumps(part).encode() for part in ({"alg": "none"}, claims)]
    issued.append(now)
    return "".join(base64.urlsafe_b64encode(p).decode().rstrip("=") + "." for p in parts), claims[
        "exp"
    ]


def out_of_scope(config):
    return fetch(config, scope="other")


def broken(config):
    raise LookupError("no credentials for this role")
