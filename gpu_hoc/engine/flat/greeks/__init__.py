"""Greeks: read from a grid where one holds them, and otherwise from bumps."""
