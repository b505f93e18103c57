"""From the bytes of records to tables of their fields."""
