"""OpenAI Responses, as OpenAI, Azure and compatible vendors speak it."""

from tapeseal.wire.base import Codec
from tapeseal.wire.openai_responses.read import read_request
from tapeseal.wire.openai_responses.stream import ResponsesReader
from tapeseal.wire.openai_responses.write import write_request

CODEC = Codec(ResponsesReader, read_request, write_request)
