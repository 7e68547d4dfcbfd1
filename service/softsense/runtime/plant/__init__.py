"""Reading from the plant and writing to it, over OPC UA."""
