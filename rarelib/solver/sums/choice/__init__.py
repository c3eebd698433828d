"""Read `conditional`, `pilot`, `plans`, `shortcut`."""
