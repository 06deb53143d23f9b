"""The subcommands that set up and check an installation."""
