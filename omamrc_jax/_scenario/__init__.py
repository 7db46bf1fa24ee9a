"""The scenario's keys, the parsing of their values, and the table of links."""
