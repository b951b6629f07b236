"""The public runs: batches of members, their execution, and the cross-check."""
