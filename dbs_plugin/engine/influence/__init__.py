"""Each spot's own dose: as sparse matrices, or as operators that take far less memory."""
