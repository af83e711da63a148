"""Solution files. docs/file-format.md is the specification. Read `_storage` first."""
