"""Data that vary within a cell, a face or a step."""
