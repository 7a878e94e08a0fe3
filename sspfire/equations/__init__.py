"""What users declare. Each checks its arguments, and hands an engine a plain description."""
