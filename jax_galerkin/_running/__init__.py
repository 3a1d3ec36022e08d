"""From a call to a compiled program and back: options, devices, slabs and progress."""
