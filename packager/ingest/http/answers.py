"""What an encoder is told."""

from typing import Final

from aiohttp import web

#: How the refusals begin that are not about the key. An `Inlet` or the gate gives them.
_STATUSES: Final = {"another publisher": 409, "the server ": 503, "the channel has ended": 503}


class Rejected(Exception):
    """A request is not taken."""

    def __init__(self, status: int, reason: str) -> None:
        super().__init__(reason)
        self.status = status

    @classmethod
    def of(cls, refusal: str, accepted: bool) -> "Rejected":
        """A publisher is refused for who it is or, once it has been read, for what it sent."""
        known = (status for start, status in _STATUSES.items() if refusal.startswith(start))
        return cls(next(known, 400 if accepted else 403), refusal)

    def response(self, challenge: bool) -> web.Response:
        """Some clients send a password only when they are challenged."""
        response = web.Response(status=self.status, text=f"{self}\n")
        if challenge and self.status == 403:
            response.set_status(401)
            response.headers["WWW-Authenticate"] = 'Basic realm="ingest", charset="UTF-8"'
        return response
