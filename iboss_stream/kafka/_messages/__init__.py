"""The values of Kafka messages, read as batches. What a message yields never depends on its neighbours."""
