"""Records in Schema Registry framing: Avro, Protobuf and JSON Schema, all turned into JSON."""
