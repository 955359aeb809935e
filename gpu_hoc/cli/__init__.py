"""The gpu-hoc command. Only this package prints."""
