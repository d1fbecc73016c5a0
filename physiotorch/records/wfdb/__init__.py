"""The WFDB format: headers, signal files and annotations."""
