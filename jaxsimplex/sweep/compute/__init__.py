"""The numbers of a sweep: its cells, their random sets, the devices and the statistics."""
