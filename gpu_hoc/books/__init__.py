"""Books of contracts: reading them as people save them, pricing them, and writing the results."""
