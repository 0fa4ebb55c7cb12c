"""Checks on what feeds a part and what it feeds: transformers, capacitors and parts below."""
