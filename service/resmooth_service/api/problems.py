"""Every error as an RFC 7807 problem document."""

import json
from http import HTTPStatus
from typing import Any

from starlette.responses import Response

MEDIA_TYPE = "application/problem+json"
_OGC = "http://www.opengis.net/def/exceptions/ogcapi-processes-1/1.0/"
_OGC_KINDS = ("no-such-process", "no-such-job", "result-not-ready")


class Problem(Exception):
    def __init__(
        self, status: int, kind: str, detail: str, headers: dict[str, str] | None = None
    ) -> None:
        super().__init__(detail)
        self.status, self.kind, self.detail, self.headers = status, kind, detail, headers

    @classmethod
    def plain(cls, status: int, detail: str, headers: Any = None) -> "Problem":
        return cls(status, HTTPStatus(status).phrase.lower().replace(" ", "-"), detail, headers)

    def response(self) -> Response:
        document = {
            "type": (_OGC if self.kind in _OGC_KINDS else "urn:resmooth:problem:") + self.kind,
            "title": self.kind.replace("-", " ").capitalize(),
            "status": self.status,
            "detail": self.detail,
        }
        return Response(json.dumps(document), self.status, self.headers, MEDIA_TYPE)


def bad_request(detail: str) -> Problem:
    return Problem(400, "invalid-request", detail)


def too_large(detail: str) -> Problem:
    return Problem(413, "request-too-large", detail)
