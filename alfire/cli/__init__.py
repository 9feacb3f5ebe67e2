"""The `alfire` command: argument parsing, subcommands, progress output and exit statuses."""
