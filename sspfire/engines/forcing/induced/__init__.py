"""The terms and the waves that come with a flow which is solved from the state."""
