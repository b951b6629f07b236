"""What the command does: `run`, `show` and `rerun` each have a module with a `main`."""
