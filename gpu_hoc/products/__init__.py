"""What can be priced: options, notes, and products as rules."""
