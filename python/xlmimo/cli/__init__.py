"""The xlmimo command, with a file or a folder for each subcommand."""
