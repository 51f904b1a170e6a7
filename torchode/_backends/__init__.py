"""Making a step fast on a device."""
