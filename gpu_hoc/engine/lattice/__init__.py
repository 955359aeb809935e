"""The lattice march: any product whose rules suit a grid, on one to five assets, in any market."""
