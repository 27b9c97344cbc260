"""Asking a model to go on from a checkpoint, and joining what it says to what it said."""

from collections.abc import AsyncGenerator
from contextlib import aclosing

from tapeseal.types import Chunk, Message, Provider, Request, stream_of

# It goes into prompts, so changing it would outdate users' cassettes. Not a prefill, which many models refuse.
_GO_ON = "Your answer was cut off. Continue from exactly where it stopped, and repeat nothing."
_SHORTEST_WORD, _SHORTEST_PIECE, _SHORTEST_RESTART = 4, 12, 24


async def resumed(provider: Provider, request: Request, checkpoint: str) -> AsyncGenerator[Chunk]:
    """The whole answer, from its first character."""
    added = [Message(role="assistant", content=checkpoint), Message(role="user", content=_GO_ON)]
    # A schema would make the model begin its JSON again.
    asked = request.replace(messages=[*request.messages, *added], response_schema=None)
    held: str | None = ""
    found, texts = 0, []
    async with aclosing(stream_of(provider, asked)) as chunks:
        async for chunk in chunks:
            text = chunk.text
            if held is not None:
                held += text
                found = checkpoint.find(held, found)
                # While the new text is still somewhere in the old, it may turn out to be a repeat.
                text, held = ("", held) if found >= 0 and chunk.response is None else (joined(checkpoint, held), None)
            texts.append(text)
            response = chunk.response
            if response is not None:
                response = response.replace(message=response.message.replace(content="".join(texts)))
            yield Chunk(text=text, response=response)


def joined(old: str, new: str) -> str:
    opening = new[:_SHORTEST_PIECE]
    # From the longest overlap down. A short one is more likely chance than a repeat, unless it is whole words.
    for start in range(max(len(old) - len(new), 0), len(old)):
        if old[start] == opening[0] and new.startswith(overlap := old[start:]):
            words = not (old[start - 1].isalnum() and overlap[0].isalnum()) and len(overlap.strip()) >= _SHORTEST_WORD
            if start == 0 or words or len(overlap) >= _SHORTEST_PIECE:
                return old + new[len(overlap) :]
    began_again = len(new) >= _SHORTEST_RESTART and old.startswith(new[:_SHORTEST_RESTART])
    return new if began_again else old + new
