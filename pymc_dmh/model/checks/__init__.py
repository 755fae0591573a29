"""What a model's data settle: its refusals, its dead branches, and what depends on the backend."""
