"""This folder defines the scenario's keys, parses their values, and makes the table of links."""
