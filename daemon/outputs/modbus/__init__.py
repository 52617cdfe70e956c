"""A read-only Modbus TCP server, and its register map."""
