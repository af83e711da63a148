"""The `epiocp` command."""
