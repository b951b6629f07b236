"""Recognising a run by its settings and by the values that its network takes, however they are written.

Values are compared with some slack, since machines differ in their last bits. A store keeps the members and times
at which they were taken. What is taken there is part of the stored format, and cannot change.
"""

from dimerode.execution.fingerprint.comparison import compare, settings, take

__all__ = ["compare", "settings", "take"]
