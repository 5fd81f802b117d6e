"""Puts any Python program under queuetune. It imports neither numpy nor numba."""

from .asgi import AdmissionMiddleware
from .gate import Gate, Refused
from .work_queue import WorkQueue

__all__ = ["AdmissionMiddleware", "Gate", "Refused", "WorkQueue"]
