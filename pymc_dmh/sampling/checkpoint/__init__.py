"""A run on disk, from which the same call goes on. docs/internals/runs.md has the format."""
