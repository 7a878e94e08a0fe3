"""Time series at stations, through sections and in regions."""
