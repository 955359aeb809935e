"""A desk's nightly reports: risk, stress and explained profit. Each reprices the book in edited markets."""
