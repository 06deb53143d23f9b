"""The xlmimo command, a file per subcommand."""
