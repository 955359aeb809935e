"""What any march makes of a product's rules, whatever its grid."""
