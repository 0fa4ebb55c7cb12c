"""Checks of the network: services, switches and joints."""
