"""A second opinion on a result, by a method that shares nothing with the one that found it."""
