"""Judgement around the solves: noise, bad data, phases, method, uncertainty, validation."""
