"""One chain: its draws and their statistics."""
