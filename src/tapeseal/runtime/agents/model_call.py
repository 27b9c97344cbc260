"""An agent's turn on a tape. It is written as any provider's turn is, so diffs and assertions see it."""

from dataclasses import dataclass
from typing import ClassVar

from tapeseal.cassette.values import Json
from tapeseal.tape import provider_entries
from tapeseal.tape.calls import Channel, Outcome
from tapeseal.tape.session import Session
from tapeseal.types import Provider, Request, Response


@dataclass
class ModelCall:
    provider: Provider
    sent: Request
    history: provider_entries.History
    channel: ClassVar[Channel] = "provider"
    recorded: ClassVar[bool] = True

    def request(self, session: Session) -> Json:
        return provider_entries.request_of(
            session, self.sent, provider_entries.identity_of(self.provider), self.history
        )

    def answered(self, session: Session, result: Response, seconds: float) -> Outcome:
        return provider_entries.answered(session, self.provider, result, seconds)

    def failed(self, session: Session, error: Exception) -> Outcome:
        return provider_entries.failed(error, [])

    def replay(self, session: Session, entry: Json) -> Response:
        return provider_entries.replayed(session, entry)
