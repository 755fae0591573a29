"""A run on disk, from which the same call goes on. docs/sample.md describes the format."""
