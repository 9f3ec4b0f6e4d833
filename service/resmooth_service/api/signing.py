"""Signatures that let a link stand in for a token, for one file and a limited time."""

import hashlib
import hmac
import json


class Signer:
    def __init__(self, key: bytes) -> None:
        self._key = key

    def sign(self, job_id: str, name: str, expires: int) -> str:
        message = json.dumps(["download 1", job_id, name, expires]).encode()
        return hmac.new(self._key, message, hashlib.sha256).hexdigest()

    def made(self, signature: str, job_id: str, name: str, expires: int) -> bool:
        expected = self.sign(job_id, name, expires)
        return signature.isascii() and hmac.compare_digest(signature, expected)
