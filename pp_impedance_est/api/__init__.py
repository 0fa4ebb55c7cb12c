"""The library's public calls."""
