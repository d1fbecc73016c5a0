"""Running a job over any number of records: streamed, shared between ranks, and resumable."""
