"""Agents on the engine: an agent is a node, and a handoff plan is a graph."""
