"""The terms of a conservation law, each as numbers on faces or cells."""
