"""Hardware in the loop: play frames to a receiver, and judge what comes back."""
