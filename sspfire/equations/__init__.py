"""What users declare, each with the engine that runs its stages."""
