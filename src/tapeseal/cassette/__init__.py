"""The file: schema, canonical form, hashes, signatures, redaction and atomic storage."""
