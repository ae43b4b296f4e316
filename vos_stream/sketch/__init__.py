"""The sketch and its file format. Knows nothing of Kafka, metrics or logs."""
