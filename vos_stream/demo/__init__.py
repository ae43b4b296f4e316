"""The whole service on the embedded broker, checked against exact sets."""
