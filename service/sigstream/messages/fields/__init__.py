"""The keys of a document that a pipeline reads: samples, timestamps and the envelope."""
