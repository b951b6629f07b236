"""Batches of members on threads, clusters and stores. Nothing is solved here."""
