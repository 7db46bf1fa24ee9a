"""This folder holds the command line."""
