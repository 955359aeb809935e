"""What a market holds besides numbers: curves, dividends, quantos and smiles."""
