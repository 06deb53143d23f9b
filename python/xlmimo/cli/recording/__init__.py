"""Opening a recording for `decode` and `inspect`, and bringing it to the receiver's rate and centre."""
