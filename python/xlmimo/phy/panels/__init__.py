"""An array that is split into panels: what each panel sends of a frame, and how the centre adds them up."""
