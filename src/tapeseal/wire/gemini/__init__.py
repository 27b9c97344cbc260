"""Gemini's generateContent, on the Gemini API or on Vertex."""

from tapeseal.wire.base import Codec
from tapeseal.wire.gemini.read import read_request
from tapeseal.wire.gemini.stream import GeminiReader
from tapeseal.wire.gemini.write import write_request

CODEC = Codec(GeminiReader, read_request, write_request)
