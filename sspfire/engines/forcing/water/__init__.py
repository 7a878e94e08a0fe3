"""Turn the user's UFL for shallow water into the fields that its system reads."""
