"""The runtime: an engine of policies, limits and graphs, and the agents that run on it."""

from tapeseal._clock import Clock
from tapeseal.runtime.budget import Budget, BudgetSnapshot
from tapeseal.runtime.engine.engine import Action, Engine
from tapeseal.runtime.engine.events import Event, EventName
from tapeseal.runtime.engine.graph import Edge, Graph, Map, Node
from tapeseal.runtime.engine.interrupts import Decision, Question
from tapeseal.runtime.engine.ledger import Counter
from tapeseal.runtime.engine.limits import Limit, Retries, Timeout
from tapeseal.runtime.engine.policies import Allow, Attempt, Deny, Interrupt, max_cycles, max_depth, max_loops
from tapeseal.runtime.engine.running import GraphResult, Step

__all__ = [
    "Action",
    "Allow",
    "Attempt",
    "Budget",
    "BudgetSnapshot",
    "Clock",
    "Counter",
    "Decision",
    "Deny",
    "Edge",
    "Engine",
    "Event",
    "EventName",
    "Graph",
    "GraphResult",
    "Interrupt",
    "Limit",
    "Map",
    "Node",
    "Question",
    "Retries",
    "Step",
    "Timeout",
    "max_cycles",
    "max_depth",
    "max_loops",
]
