"""All that touches a person: scenarios, files, plots and the command line."""
