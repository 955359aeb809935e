"""Headers, and what each column means."""
