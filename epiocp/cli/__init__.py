"""The `epiocp` command. Read `_commands` first.

`_main` is the entry point, `_parser` declares the arguments, and `_settings` reads the words after `--set` and
`--show`. `_commands` runs each subcommand, with the text of `analyze` from `_analysis`, and writes through `_output`.
"""
