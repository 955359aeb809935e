"""A desk's nightly reports: risk, stress and explained profit. Each values the book in edited markets."""
