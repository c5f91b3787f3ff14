"""Prints the claims of a gateway's JWT, if PyJWT accepts it: GATEWAY AUDIENCE TOKEN."""

import json
import sys

import jwt

gateway, audience, token = sys.argv[1:]
key = jwt.PyJWKClient(f"{gateway}/.scaca/jwks.json").get_signing_key_from_jwt(token)
print(json.dumps(jwt.decode(token, key, algorithms=["EdDSA"], audience=audience, issuer=gateway)))
