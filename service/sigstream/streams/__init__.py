"""What happens to one stream's messages, the same in the service and on files. No I/O here."""
