"""Flows that are solved from the state at every stage, with the terms and the waves that come with them."""
