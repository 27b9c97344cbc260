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
                found = checkpoint.find(held.lstrip(), found)
                # While the new text is still somewhere in the old, it may turn out to be a repeat.
                if found >= 0 and chunk.response is None:
                    text = ""
                elif (whole := joined(checkpoint, held)) is None:
                    break
                else:
                    text, held = whole, None
            texts.append(text)
            response = chunk.response
            if response is not None:
                response = response.replace(message=response.message.replace(content="".join(texts)))
            yield Chunk(text=text, response=response)
        else:
            return
    # Asking from the start is right either way.
    async with aclosing(stream_of(provider, request)) as chunks:
        async for chunk in chunks:
            yield chunk


def joined(old: str, new: str) -> str | None:
    """None if there is no telling whether the model went on, or began again in other words."""
    kept, fresh = old.rstrip(), new.lstrip()
    is_glued = (kept, fresh) == (old, new)
    # From the longest overlap down. A short one is more likely chance than a repeat, unless it is a word.
    for start in range(max(len(kept) - len(fresh), 0), len(kept)):
        if kept[start] == fresh[0] and fresh.startswith(overlap := kept[start:]):
            opens_word = start == 0 or not (kept[start - 1].isalnum() and overlap[0].isalnum())
            is_word = len(overlap) >= _SHORTEST_WORD or (is_glued and len(overlap) > 1 and overlap.isalpha())
            if (opens_word and is_word) or len(overlap) >= _SHORTEST_PIECE or (start == 0 and is_glued):
                if start and _may_be_meant(overlap, kept[:start]):
                    return None
                rest, gap = fresh[len(overlap) :], old[len(kept) :]
                return old + (rest.removeprefix(gap) if rest.startswith(gap) else rest.lstrip())
    opening = fresh[:_SHORTEST_RESTART]
    # An opening that the old text repeats, as rows do, is no sign of a new start.
    is_unclear = len(opening) == _SHORTEST_RESTART and old.lstrip().startswith(opening) and old.count(opening) == 1
    return None if is_unclear else old + new


def _may_be_meant(overlap: str, before: str) -> bool:
    """Rows, rules and lists of numbers repeat themselves, so there a repeat is no sign of an overlap."""
    period = overlap.find(overlap[: (len(overlap) + 1) // 2], 1)
    is_periodic = period > 0 and overlap.startswith(overlap[period:])
    return is_periodic or before.rstrip().endswith(overlap) or not any(map(str.isalpha, overlap))
