"""The command `omamrc check`, which compares a device with the plain program on the CPU."""
