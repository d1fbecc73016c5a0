"""Support for files that earlier releases stored. It works on plain values, and imports no job."""
