"""The public runs, one file each: read the arguments, state the problem, name the variables."""
