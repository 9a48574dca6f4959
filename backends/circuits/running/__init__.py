"""Running programs: on Aer or on a device, once or at several step sizes."""
