"""What a Flow may have beside one current: a wind, and the currents of an ensemble's members."""
