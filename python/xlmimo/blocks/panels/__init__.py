"""An array that is split into panels, each with a machine of its own."""
